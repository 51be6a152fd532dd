// Starts the suite's origin and a cluster, runs every test, and compares the failures with those
// that docs/conformance.md explains. Any difference, in either direction, is an error.

import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { Server } from 'node:net'
import { resolve } from 'node:path'
import { createInterface } from 'node:readline'

const [modules, testnet, onlyTest] = process.argv.slice(2)
const load = (path) => import(resolve(modules, path))

async function startOrigin () {
  // The suite's server would listen on every interface.
  const listen = Server.prototype.listen
  let server
  Server.prototype.listen = function () { return listen.call(server = this, 0, '127.0.0.1') }
  Object.assign(process.env, {
    npm_config_protocol: 'http', npm_config_port: '80', npm_config_pidfile: '/dev/null'
  })
  await load('http-cache-tests/server/server.mjs')
  if (!server.listening) await once(server, 'listening')
  return `http://127.0.0.1:${server.address().port}`
}

async function startCluster (origin) {
  const flags = ['up', '--nodes', '3', '--origin', origin, '--set', 'cache.set_cookie=store']
  const cluster = spawn(testnet, ['tether', testnet, ...flags], { stdio: ['ignore', 'pipe', 'inherit'] })
  const nodes = []
  for await (const line of createInterface(cluster.stdout)) {
    nodes.push(...line.match(/(?<=running +)http:\S+/) ?? [])
    if (line.includes('Ctrl-C')) return { cluster, nodes }
  }
  throw new Error('the cluster did not start')
}

const { cluster, nodes } = await startCluster(await startOrigin())
const { default: fetch } = await load('node-fetch/lib/index.js')
const { default: suites } = await load('http-cache-tests/tests/index.mjs')
const { runTests, getResults } = await load('http-cache-tests/client/runner.mjs')
const { determineTestResult } = await load('http-cache-tests/lib/display.mjs')

// This client would wait for ever for a body that is cut short.
const timeout = 30_000
// Each test has a random id, which picks the node that its client talks to.
const throughSomeNode = (path, options) =>
  fetch(nodes[parseInt(path.match(/[0-9a-f]{8}/)[0], 16) % nodes.length] + path, { ...options, timeout })

const tests = suites.flatMap((suite) => suite.tests)
const chosen = onlyTest ? [{ ...tests.find((test) => test.id === onlyTest), dump: true }] : tests
await runTests([{ tests: chosen }], throughSomeNode, false, '')
cluster.kill()
await once(cluster, 'exit')

const results = getResults()
if (onlyTest) {
  console.log(results)
  process.exit(results[onlyTest] === true ? 0 : 1)
}

const failed = []
for (const kind of ['required', 'optimal']) {
  const ofKind = tests.filter((test) => (test.kind ?? 'required') === kind && !test.browser_only)
  const passes = (test) => determineTestResult(suites, test.id, results)[2].includes('✅')
  failed.push(...ofKind.filter((test) => !passes(test)).map((test) => test.id))
  console.log(`${kind}: ${ofKind.filter(passes).length} of ${ofKind.length}`)
}

const known = readFileSync('docs/conformance.md', 'utf8').match(/(?<=^\| `)[^`]+/gm) ?? []
const unexplained = failed.filter((id) => !known.includes(id))
const mended = known.filter((id) => !failed.includes(id))
for (const id of unexplained) console.log(`fails: ${id}: ${JSON.stringify(results[id])}`)
for (const id of mended) console.log(`passes now, so remove it from docs/conformance.md: ${id}`)
process.exit(unexplained.length + mended.length === 0 ? 0 : 1)
