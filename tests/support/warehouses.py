"""The engines behind one small interface, so that one suite runs on each."""

from types import MappingProxyType

import pandas as pd
import pyarrow as pa

from tables import mixed, store

# Every engine holds it under the name "mixed".
TABLE = mixed(16_000).assign(id=range(16_000))


def arrow(table):
    """Unlike pandas' own conversion, this keeps NaN apart from NULL (None in an object column)."""
    return pa.table({name: pa.array(column.tolist()) for name, column in table.items()})


def days_into_2020(engine, days):
    """SQL for the date so many days after 1 January 2020."""
    if engine.dialect == "trino":
        return f"DATE_ADD('day', {days}, DATE '2020-01-01')"
    return f"CAST('2020-01-01' AS DATE) + CAST({days} AS INT)"


class DuckDB:
    dialect = "duckdb"
    # What a fit needs for its seed to repeat, on a table that has an id.
    seeded = MappingProxyType({})

    def __init__(self, con):
        self.con = con

    def store(self, table, name):
        return store(self.con, arrow(table), name)

    def query(self, text):
        return self.con.sql(text).df()

    def execute(self, text):
        self.con.execute(text)


class Postgres(DuckDB):
    dialect = "postgres"

    def store(self, table, name):
        from psycopg import sql

        kinds = {"double": "float8", "int64": "int8", "bool": "bool", "string": "text"}
        columns = [
            sql.SQL("{} {}").format(sql.Identifier(f.name), sql.SQL(kinds[str(f.type)])) for f in arrow(table).schema
        ]
        self.con.execute(sql.SQL("CREATE TABLE {} ({})").format(sql.Identifier(name), sql.SQL(", ").join(columns)))
        with self.con.cursor().copy(f"COPY {name} FROM STDIN") as copy:
            for row in table.itertuples(index=False):
                copy.write_row(row)
        self.execute(f"ANALYZE {name}")
        return name

    def query(self, text):
        cursor = self.con.execute(text)
        return pd.DataFrame(cursor.fetchall(), columns=[column.name for column in cursor.description])


class ClickHouse(DuckDB):
    dialect = "clickhouse"

    def __init__(self, con, folder):
        self.con, self.folder = con, folder

    def store(self, table, name):
        """In two parts, and nullable only where it must be."""
        import pyarrow.parquet

        rows, half = arrow(table), len(table) // 2
        fields = [field.with_nullable(rows[field.name].null_count > 0) for field in rows.schema]
        for number, part in enumerate((rows[:half], rows[half:])):
            pyarrow.parquet.write_table(part.cast(pa.schema(fields)), path := self.folder / f"{name}{number}.parquet")
            select = f"SELECT * FROM file('{path}') SETTINGS schema_inference_make_columns_nullable = 'auto'"
            if number == 0:
                self.execute(f"CREATE TABLE {name} ENGINE = MergeTree ORDER BY tuple() EMPTY AS {select}")
                self.execute(f"SYSTEM STOP MERGES {name}")
            self.execute(f"INSERT INTO {name} {select}")
        return name

    def query(self, text):
        return pa.ipc.open_file(self.con.query(text, "Arrow").bytes()).read_pandas()

    def execute(self, text):
        self.con.query(text)


class Spark(DuckDB):
    dialect = "spark"

    def __init__(self, con, folder):
        self.con, self.folder = con, folder

    def store(self, table, name):
        import pyarrow.parquet

        (self.folder / name).mkdir()
        half = len(table) // 2
        for number, part in enumerate((arrow(table)[:half], arrow(table)[half:])):
            pyarrow.parquet.write_table(part, self.folder / name / f"{number}.parquet")
        self.con.read.parquet(str(self.folder / name)).createOrReplaceTempView(name)
        return name

    def query(self, text):
        return self.con.sql(text).toArrow().to_pandas()

    def execute(self, text):
        self.con.sql(text)


class Trino(DuckDB):
    dialect = "trino"
    seeded = MappingProxyType({"row_id": "id"})

    def __init__(self, con, folder):
        self.con, self.folder = con, folder

    def store(self, table, name):
        """As a Hive table of two files, without statistics."""
        import pyarrow.parquet

        rows, half = arrow(table), len(table) // 2
        (self.folder / name).mkdir(parents=True)
        for number, part in enumerate((rows[:half], rows[half:])):
            pyarrow.parquet.write_table(part, self.folder / name / f"{number}.parquet")
        kinds = {"double": "DOUBLE", "int64": "BIGINT", "bool": "BOOLEAN", "string": "VARCHAR"}
        columns = ", ".join('"{}" {}'.format(f.name.replace('"', '""'), kinds[str(f.type)]) for f in rows.schema)
        self.execute(f"CREATE TABLE {name} ({columns}) WITH (external_location = '{(self.folder / name).as_uri()}')")
        return name

    def query(self, text):
        cursor = self.con.cursor().execute(text)
        return pd.DataFrame(cursor.fetchall(), columns=[column.name for column in cursor.description])

    def execute(self, text):
        self.con.cursor().execute(text.strip().removesuffix(";")).fetchall()
