"""ClickHouse's HTTP interface on loopback, in front of chdb, which has the engine but cannot listen."""

import base64
import email
import functools
import tempfile
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

# Without "shared", each of chdb's sessions in memory has tables of its own.
SHARED_MEMORY = ":memory:?shared=1"

PASSWORD = "p@ss"
# The default limits of common proxies on a URL, and of a server on a field.
LONGEST_URL = 8_192
LONGEST_FIELD = 131_072


def form_parts(content_type, body):
    """Each part's name and content, and whether it is a file."""
    message = email.message_from_bytes(f"Content-Type: {content_type}\r\n\r\n".encode() + body)
    for part in message.get_payload():
        name = part.get_param("name", header="content-disposition")
        yield name, part.get_payload(decode=True), part.get_filename() is not None


@functools.cache
def setting_names():
    from chdb.session import Session

    with Session(SHARED_MEMORY) as session:
        return set(str(session.query("SELECT name FROM system.settings", "TSV")).split())


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def body(self):
        return self.rfile.read(int(self.headers.get("Content-Length", 0)))

    def answer(self, status, content, **headers):
        self.send_response(status)
        for name, value in {"Content-Length": len(content), **headers}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(content)

    def do_POST(self):
        options, body = dict(parse_qsl(urlsplit(self.path).query)), self.body()
        if base64.b64decode(self.headers.get("Authorization", " ").split(" ")[1]).decode() != f"reader:{PASSWORD}":
            return self.answer(403, b"Code: 516. DB::Exception: Authentication failed. (AUTHENTICATION_FAILED)")
        if len(self.path) > LONGEST_URL:
            return self.answer(414, b"The URL is too long.")
        is_form = self.headers.get("Content-Type", "").startswith("multipart")
        # A server joins all that is called `query`, starting with the URL.
        statement = options.pop("query", "").encode() + (b"" if is_form else body)
        tables = {}
        for name, content, is_file in form_parts(self.headers["Content-Type"], body) if is_form else ():
            if is_file:
                tables[name] = content, options.pop(f"{name}_structure"), options.pop(f"{name}_format")
            elif len(content) > LONGEST_FIELD:
                return self.answer(500, b"HTML Form Exception: Field value too long")
            elif name == "query":
                statement += content
            else:
                options[name] = content.decode()
        text = statement.decode()
        self.server.on_statement(text, options)
        try:
            return self.answer(200, self.run(text, options, tables))
        except RuntimeError as error:
            return self.answer(500, str(error).encode(), **{"X-ClickHouse-Exception-Code": "1"})

    do_GET = do_POST

    def run(self, text, options, tables):
        """In a session of its own, to which external data comes as temporary tables."""
        from chdb.session import Session

        with Session(SHARED_MEMORY) as session:
            for name, (content, structure, form) in tables.items():
                with tempfile.NamedTemporaryFile(buffering=0) as file:
                    file.write(content)
                    rows = f"SELECT * FROM file('{file.name}', '{form}', '{structure}')"
                    session.query(f"CREATE TEMPORARY TABLE {name} AS {rows}")
            known = setting_names()
            # As one statement, since `readonly` would forbid the next.
            settings = ", ".join(f"{name} = '{value}'" for name, value in options.items() if name in known)
            if settings:
                session.query(f"SET {settings}")
            return session.query(text, "TSV").bytes()


@contextmanager
def listening(on_statement=lambda text, options: None):
    """Yields a URL. Each request sees the tables of this process's chdb, and is first shown to `on_statement`."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.on_statement = on_statement
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"clickhouse://reader:p%40ss@127.0.0.1:{server.server_port}/default"
        finally:
            server.shutdown()
