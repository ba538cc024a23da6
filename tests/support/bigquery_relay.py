"""BigQuery's REST call for a query on loopback, in front of ZetaSQL, which has its language but no tables.

With it the real client runs. It shows nothing of the service's planner, limits or billing.
"""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import scorers

# ZetaSQL's name for each type, with the REST interface's name and the field that holds a value.
_TYPES = {
    "TYPE_INT64": ("INTEGER", "int64_value"),
    "TYPE_DOUBLE": ("FLOAT", "double_value"),
    "TYPE_BOOL": ("BOOLEAN", "bool_value"),
    "TYPE_STRING": ("STRING", "string_value"),
    # subduck only ever fetches these as text.
    "TYPE_DATE": ("DATE", None),
    "TYPE_DATETIME": ("DATETIME", None),
    "TYPE_TIMESTAMP": ("TIMESTAMP", None),
    "TYPE_NUMERIC": ("NUMERIC", None),
    "TYPE_BIGNUMERIC": ("BIGNUMERIC", None),
}


def _written(value):
    """The interface sends every value as text."""
    return value if value is None or isinstance(value, str) else json.dumps(value)


def _result(query):
    from zetasql.types import TypeKind

    types = [_TYPES[TypeKind(column.type.type_kind).name] for column in query.columns]
    fields = [{"name": column.name, "type": name} for column, (name, _) in zip(query.columns, types, strict=True)]
    table = query.execute().content.table_data
    rows = [] if table is None else table.row
    values = [[getattr(cell, field) for cell, (_, field) in zip(row.cell, types, strict=True)] for row in rows]
    listed = [{"f": [{"v": _written(value)} for value in row]} for row in values]
    return {"jobComplete": True, "schema": {"fields": fields}, "rows": listed, "totalRows": str(len(listed))}


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def do_POST(self):
        text = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["query"]
        self.server.statements.append(text)
        try:
            with self.server.prepare(text) as query:
                status, answer = 200, _result(query)
        except Exception as error:
            status, answer = 400, {"error": {"message": str(error), "errors": [{"reason": "invalidQuery"}]}}
        content = json.dumps(answer).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)


@contextmanager
def listening():
    """Yields a function that makes a client, and the list of the statements that have arrived."""
    from google.auth.credentials import AnonymousCredentials
    from google.cloud import bigquery

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.statements, server.prepare = [], scorers.zetasql_preparer()
        endpoint = {"api_endpoint": f"http://127.0.0.1:{server.server_port}"}
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield lambda: bigquery.Client("project", AnonymousCredentials(), client_options=endpoint), server.statements
        finally:
            server.shutdown()
