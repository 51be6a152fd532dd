-- Arguments: a folder, a mode (one, closing, range, zipf, uniform or distinct), the mode's number,
-- and a seed.

function init(args)
  local head = "GET " .. args[1]
  local login = wrk.headers["Authorization"]
  login = login and "Authorization: " .. login .. "\r\n" or ""
  local tail = " HTTP/1.1\r\nHost: " .. wrk.headers["Host"] .. "\r\n" .. login .. "\r\n"
  local number = tonumber(args[3])
  math.randomseed(tonumber(args[4]))

  if args[2] == "distinct" then
    request = function()
      number = number + 1
      return head .. string.format("%d", number) .. tail
    end
  elseif args[2] == "uniform" then
    request = function()
      return head .. math.random(0, number - 1) .. tail
    end
  elseif args[2] == "zipf" then
    -- The inverse of the distribution function of a continuous Zipf law with exponent 0.9.
    local top = (number + 1) ^ 0.1 - 1
    request = function()
      return head .. (math.floor((math.random() * top + 1) ^ 10) - 1) .. tail
    end
  elseif args[2] == "range" then
    local ranges = {}
    for n = 0, number - 1 do
      local field = string.format("Range: bytes=%d-%d", n * 65536, n * 65536 + 65535)
      ranges[n] = head .. "0" .. tail:sub(1, -3) .. field .. "\r\n\r\n"
    end
    request = function() return ranges[math.random(0, number - 1)] end
  elseif args[2] == "closing" then
    local only = head .. "0" .. tail:sub(1, -3) .. "Connection: close\r\n\r\n"
    request = function() return only end
  else
    local only = head .. "0" .. tail
    request = function() return only end
  end
end

function done(summary, latency)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  print("result", summary.requests, summary.duration, latency:percentile(99), summary.bytes, failed)
end
