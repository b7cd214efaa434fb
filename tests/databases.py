"""Databases to run SQL on. A server lives in a temporary folder, and listens on loopback."""

import getpass
import os
import secrets
import shutil
import signal
import socket
import sqlite3
import subprocess
import tempfile
import time
from contextlib import ExitStack, closing, contextmanager
from functools import cache
from pathlib import Path

import duckdb
import numpy as np
import psycopg
import pymysql
import pytest

LOOPBACK = "127.0.0.1"
REFUSALS = (sqlite3.Error, duckdb.Error, psycopg.Error, pymysql.Error)

# A column's type, where a database does not call it by PostgreSQL's name.
TYPES = {
    "sqlite": {"bytea": "blob", "enum": "text", "caseless": "text collate nocase"},
    "duckdb": {"enum": "enum({})", "caseless": "text collate nocase"},
    "postgres": {"enum": "choice", "caseless": "text collate caseless"},
    "mysql": {
        "real": "float",
        "bytea": "blob",
        "enum": "enum({})",
        "caseless": "text character set latin1",
        "timestamp": "datetime(6)",
        "timestamptz": "text",
    },
}


class Database:
    refusals = REFUSALS

    def __init__(self, dialect, cursor):
        self.dialect, self.cursor = dialect, cursor

    def quoted(self, name):
        quote = "`" if self.dialect == "mysql" else '"'
        return quote + str(name).replace(quote, 2 * quote) + quote

    def load(self, columns):
        """Make the table from {name: (type, values)}."""
        run = self.cursor.execute
        run("DROP TABLE IF EXISTS t")
        heads = ["place integer"]
        for name, (kind, values) in columns.items():
            choices = ", ".join(f"'{v}'" for v in dict.fromkeys(values) if v is not None)
            if (kind, self.dialect) == ("enum", "postgres"):
                run(f"DROP TYPE IF EXISTS choice; CREATE TYPE choice AS ENUM ({choices})")
            own = TYPES[self.dialect].get(kind, kind).format(choices)
            heads.append(f"{self.quoted(name)} {own}")
        run(f"CREATE TABLE t ({', '.join(heads)})")
        rows = zip(*(values for _, values in columns.values()), strict=True)
        rows = [(place, *row) for place, row in enumerate(rows)]
        marks = ", ".join(["?" if self.dialect in ("sqlite", "duckdb") else "%s"] * len(heads))
        cells = [cell for row in rows for cell in row]
        run(f"INSERT INTO t VALUES {', '.join([f'({marks})'] * len(rows))}", cells)

    def select(self, sql):
        self.cursor.execute(f"SELECT {sql} FROM t ORDER BY place")
        found = [value for (value,) in self.cursor.fetchall()]
        assert {type(value) for value in found} <= {float, type(None)}
        return np.array(found, dtype=float)


@contextmanager
def _sqlite():
    with closing(sqlite3.connect(":memory:")) as connection:
        yield connection


def _duckdb():
    return duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False})


@contextmanager
def _postgres():
    debian = os.pathsep.join(map(str, sorted(Path("/usr/lib/postgresql").glob("*/bin"))[::-1]))
    initdb, server = (_program(name, debian, "PostgreSQL") for name in ("initdb", "postgres"))
    port, password = _port_and_password()
    with tempfile.TemporaryDirectory() as folder:  # pytest's folders are closed to other users
        user = "nobody" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root
        if user:
            shutil.chown(folder, user)
        data, secret = f"{folder}/data", Path(folder, "password")
        secret.write_text(password)
        prepare = [initdb, "-D", data, "-U", "test", "-A", "scram-sha-256", f"--pwfile={secret}"]
        prepare += ["-E", "UTF8", "--no-locale", "--no-sync"]
        start = [server, "-D", data, "-k", "", "-h", LOOPBACK, "-p", str(port), "-F", "-cjit=off"]

        def connect():
            account = {"user": "test", "password": password, "dbname": "postgres"}
            return psycopg.connect(host=LOOPBACK, port=port, autocommit=True, **account)

        with _serving(prepare, start, connect, folder, user) as connection:
            connection.execute("SET TIME ZONE 'America/St_Johns'")
            connection.execute(
                "CREATE COLLATION caseless "
                "(provider = icu, locale = 'und-u-ks-level1', deterministic = false)"
            )
            yield connection


@contextmanager
def _mysql():
    server = _program("mariadbd", "/usr/sbin", "MariaDB")
    install = _program("mariadb-install-db", "/usr/bin", "MariaDB")
    port, password = _port_and_password()
    with tempfile.TemporaryDirectory() as folder:
        account = Path(folder, "account.sql")
        account.write_text(
            "CREATE DATABASE test CHARACTER SET utf8mb4;\n"
            f"GRANT ALL ON test.* TO test@'{LOOPBACK}' IDENTIFIED BY '{password}';\n"
        )
        shared = ["--no-defaults", f"--datadir={folder}/data", "--skip-name-resolve"]
        shared += ["--innodb-log-file-size=4M", "--default-storage-engine=MyISAM"]
        start = [server, *shared, f"--user={getpass.getuser()}", f"--init-file={account}"]
        start += [f"--bind-address={LOOPBACK}", f"--port={port}", f"--socket={folder}/socket"]

        def connect():
            account = {"user": "test", "password": password, "database": "test"}
            return pymysql.connect(host=LOOPBACK, port=port, autocommit=True, **account)

        with _serving([install, *shared, "--skip-test-db"], start, connect, folder) as connection:
            yield connection


def _port_and_password():
    """A free port. Anyone on this machine can reach it, so the server needs a password."""
    with socket.create_server((LOOPBACK, 0)) as probe:
        return probe.getsockname()[1], secrets.token_hex(16)


def _program(name, elsewhere, title):
    found = shutil.which(name, path=elsewhere) or shutil.which(name)
    return found or pytest.skip(f"{title} is not installed")


@contextmanager
def _serving(prepare, start, connect, folder, user=None):
    log = Path(folder, "log")
    with log.open("w") as file:
        # PostgreSQL hangs under the library that `make sanitize` preloads.
        variables = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
        how = {"stdout": file, "stderr": file, "cwd": folder, "user": user, "env": variables}
        assert subprocess.run(prepare, **how).returncode == 0, log.read_text()
        process = subprocess.Popen(start, **how)
    try:
        deadline = time.monotonic() + 60
        while True:
            try:
                connection = connect()
                break
            except REFUSALS:
                assert process.poll() is None and time.monotonic() < deadline, log.read_text()
                time.sleep(0.05)
        with connection:
            yield connection
    finally:
        process.send_signal(signal.SIGQUIT)  # on which both stop their children too
        try:
            process.wait(30)
        finally:
            process.kill()


_CONNECT = {"sqlite": _sqlite, "duckdb": _duckdb, "postgres": _postgres, "mysql": _mysql}


@pytest.fixture(scope="session")
def databases():
    """Opens each database when it is first asked for, and keeps it to the end of the session."""
    with ExitStack() as stack:
        yield cache(lambda name: Database(name, stack.enter_context(_CONNECT[name]()).cursor()))


@pytest.fixture(params=_CONNECT)
def database(request, databases):
    return databases(request.param)
