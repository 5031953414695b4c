import hashlib
import hmac
import json
import time
from contextlib import closing
from http.client import HTTPConnection
from urllib.parse import quote, urlencode


def mac(key: str, message: str) -> str:
    return hmac.new(key.encode(), message.encode(), "sha256").hexdigest()


class Client:
    def __init__(self, server: HTTPConnection, headers: dict[str, str]) -> None:
        self.server, self.headers = server, headers | {"content-type": "application/json"}
        self.book_id, self.key, self.pages_left, self.use_until = "", "", 0, 0.0

    def call(self, method: str, path: str, params: dict[str, str], body: bytes) -> tuple[int, bytes]:
        if self.pages_left == 0 or time.time() > self.use_until:
            self.fetch_book(method, path)
        self.pages_left -= 1
        page, now = f"{self.book_id}.{self.pages_left}", str(int(time.time()))
        query = urlencode(sorted(params.items()), quote_via=quote)
        binding, body_hash = f"{method}|{path}|{query}", hashlib.sha256(body).hexdigest()
        secret = mac(mac(self.key, page), f"{page}|{binding}")
        proof = mac(secret, f"{now}|{binding}|{body_hash}")
        signed = {"x-ash-context-id": page, "x-ash-ts": now, "x-ash-body-hash": body_hash, "x-ash-proof": proof}
        return self.send(method, f"{path}?{query}" if query else path, body, signed)

    def fetch_book(self, method: str, path: str) -> None:
        asked = json.dumps({"method": method, "path": path, "book": True})
        status, reply = self.send("POST", "/ash/context", asked.encode(), {})
        if status != 200 or not (book := json.loads(reply).get("book")):
            raise RuntimeError(f"the context route answered {status} without a book")
        self.book_id, self.key, self.pages_left = book["id"], book["key"], book["pages"]
        self.use_until = time.time() + 0.9 * (book["expiresAt"] - book["issuedAt"]) / 1000

    def send(self, method: str, target: str, body: bytes, signed: dict[str, str]) -> tuple[int, bytes]:
        with closing(self.server):
            self.server.request(method, target, body, self.headers | signed)
            response = self.server.getresponse()
            if response.getheader("x-ash-error") in ("ASH_CTX_NOT_FOUND", "ASH_CTX_EXPIRED", "ASH_BINDING_MISMATCH"):
                self.pages_left = 0
            return response.status, response.read()
