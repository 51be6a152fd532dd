#!/usr/bin/env python3
"""A tiny book shop that knows nothing about caching. It prints each request that reaches it."""

from http.server import BaseHTTPRequestHandler, HTTPServer

BOOKS = {
    "1": {"title": "Moby-Dick", "price": 12.0, "sold": 3},
    "2": {"title": "Twenty Thousand Leagues Under the Seas", "price": 9.0, "sold": 5},
}


def line(book):
    return f"{book['title']}: {book['price']:.2f}\n"


class Shop(BaseHTTPRequestHandler):
    def do_GET(self):
        match self.path.split("/")[1:]:
            case ["books", number] if number in BOOKS:
                self.answer(200, line(BOOKS[number]))
            case ["bestsellers"]:
                ranked = sorted(BOOKS.values(), key=lambda book: -book["sold"])
                self.answer(200, "".join(map(line, ranked)))
            case _:
                self.answer(404, "No such page.\n")

    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        match self.path.split("/")[1:]:
            case ["books", number, "price"] if number in BOOKS and body.isdigit():
                BOOKS[number]["price"] = int(body)
            case ["books", number, "buy"] if number in BOOKS:
                BOOKS[number]["sold"] += 1
            case ["discount"]:
                for book in BOOKS.values():
                    book["price"] *= 0.9
            case _:
                return self.answer(400, "No such action.\n")
        self.answer(200, "Done.\n")

    def answer(self, status, text):
        self.send_response(status)
        self.send_header("Content-Type", "text/plain")
        self.send_header("Content-Length", len(text))
        self.end_headers()
        self.wfile.write(text.encode())


HTTPServer(("127.0.0.1", 8000), Shop).serve_forever()
