"""Runs the manual's client against reference servers: one with books, and one without."""

import json
import sys
import unittest
from http.client import HTTPConnection

from book_client import Client

WITH_BOOKS, WITHOUT_BOOKS = sys.argv[1:]


def connect(address=WITH_BOOKS, user="kim"):
    return Client(HTTPConnection(address, timeout=60), {"x-demo-user": user})


def echo(client, body=b"{}"):
    return client.call("POST", "/api/echo", {}, body)


class BookClient(unittest.TestCase):
    def test_json_is_signed_as_python_writes_it(self):
        client = connect()
        for value in [{"to": "kim", "amount": 10.0}, ["caf\u00e9", "e\u0301", "\U0001f600"], 1e-7, None]:
            for body in [json.dumps(value), json.dumps(value, indent=2, ensure_ascii=False)]:
                self.assertEqual(echo(client, body.encode()), (200, body.encode()))

    def test_a_query_is_sorted_and_escaped(self):
        params = {"z": "a b+c/d", "a-": "", "a": "~*&=", "\u00e9": "\u4e16", "B": "1"}
        self.assertEqual(connect().call("GET", "/api/echo/caf%C3%A9", params, b""), (200, b""))

    def test_the_book_is_its_users(self):
        self.assertEqual(connect().call("POST", "/api/me", {}, b"{}")[0], 200)

    def test_a_book_is_used_to_its_last_page_and_then_replaced(self):
        client = connect()
        echo(client)
        first, client.pages_left = client.book_id, 2
        self.assertEqual([(echo(client)[0], client.book_id) for _ in range(2)], [(200, first)] * 2)
        self.assertEqual(echo(client)[0], 200)
        self.assertNotEqual(client.book_id, first)

    def test_an_old_book_is_replaced(self):
        client = connect()
        echo(client)
        first, client.use_until = client.book_id, 0
        self.assertEqual(echo(client)[0], 200)
        self.assertNotEqual(client.book_id, first)

    def test_a_lost_book_fails_one_call(self):
        client = connect()
        echo(client)
        client.book_id = "ashb_" + "0" * 32
        self.assertEqual([echo(client)[0], echo(client)[0]], [450, 200])

    def test_a_page_is_accepted_once(self):
        client = connect()
        echo(client)
        client.pages_left += 1
        self.assertEqual(echo(client)[0], 452)

    def test_a_server_without_books_is_an_error(self):
        with self.assertRaisesRegex(RuntimeError, "200 without a book"):
            echo(connect(WITHOUT_BOOKS))


unittest.main(argv=sys.argv[:1])
