"""Runs `MODULE ARGUMENTS`, such as `alembic upgrade head`, with every SQLAlchemy engine pointed at the clone."""

import importlib.util
import os
import runpy
import sys

import sqlalchemy
from sqlalchemy.engine import create, make_url

# Read now, since env.py may load a .env over it. The drivers take TLS from the other variables.
CLONE = make_url(os.environ["DATABASE_URL"]).set(query={})
# By backend, and by whether the engine is asynchronous.
DRIVERS = {
    ("postgresql", False): ["psycopg2", "psycopg", "pg8000"],
    ("postgresql", True): ["asyncpg", "psycopg"],
    ("mysql", False): ["MySQLdb", "pymysql"],
    ("mysql", True): ["asyncmy", "aiomysql"],
}
# These shape a session. The other options say where it leads, or how to log in there.
SESSION_OPTIONS = {"options", "server_settings", "init_command", "sql_mode", "charset"}


def session_options(options):
    return {name: value for name, value in options.items() if name in SESSION_OPTIONS}


def installed_driver(is_async):
    names = DRIVERS[CLONE.drivername, is_async]
    name = next((name for name in names if importlib.util.find_spec(name)), names[0])
    return CLONE.drivername + "+" + name.lower()


def engine_on_clone(url, create_engine=create.create_engine, **keywords):
    own = make_url(url or "none://")
    fits = own.get_backend_name().replace("mariadb", "mysql") == CLONE.drivername
    has_driver = fits and "+" in own.drivername
    clone = CLONE.set(
        drivername=own.drivername if has_driver else installed_driver(keywords.get("_is_async", False)),
        query=session_options(own.query) if fits else {},
    )
    keywords["connect_args"] = session_options(keywords.get("connect_args", {})) if fits else {}
    for name in ["creator", "pool"]:
        keywords.pop(name, None)
    return create_engine(clone, **keywords)


if __name__ == "__main__":
    sqlalchemy.create_engine = sqlalchemy.engine.create_engine = create.create_engine = engine_on_clone
    del sys.argv[0]
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
