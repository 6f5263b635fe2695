"""Runs `manage.py ARGUMENTS` with every entry of DATABASES pointed at the clone, whatever the settings name."""

import importlib.util
import os
import runpy
import sys
from urllib.parse import unquote, urlsplit

import django

# Read now, since the settings may load a .env over it.
CLONE = urlsplit(os.environ["DATABASE_URL"])
BACKEND = "postgresql" if CLONE.scheme == "postgresql" else "mysql"
OTHER_BACKENDS = ["sqlite", "spatialite", "dummy", "oracle", "mysql" if BACKEND == "postgresql" else "postg"]
# These shape a session. The other options say where it leads, or how to log in there.
SESSION_OPTIONS = {"options", "isolation_level", "server_side_binding", "init_command", "sql_mode", "charset"}


def point_at_clone(database):
    engine = database.get("ENGINE") or "dummy"
    options = {name: value for name, value in database.get("OPTIONS", {}).items() if name in SESSION_OPTIONS}
    if any(name in engine for name in OTHER_BACKENDS):
        engine, options = "django.db.backends." + BACKEND, {}
    database.update(
        ENGINE=engine,
        OPTIONS=options,
        HOST=CLONE.hostname,
        PORT=CLONE.port,
        NAME=unquote(CLONE.path[1:]),
        USER=unquote(CLONE.username),
        PASSWORD=unquote(CLONE.password or ""),
    )


def setup_on_clone(*arguments, setup=django.setup, **keywords):
    from django.conf import settings

    settings.DATABASES.setdefault("default", {})
    for database in settings.DATABASES.values():
        point_at_clone(database)
    if BACKEND == "mysql" and "MySQLdb" not in sys.modules:
        if not importlib.util.find_spec("MySQLdb") and importlib.util.find_spec("pymysql"):
            importlib.import_module("pymysql").install_as_MySQLdb()
    setup(*arguments, **keywords)


if __name__ == "__main__":
    django.setup = setup_on_clone
    del sys.argv[0]
    sys.path.insert(0, os.path.dirname(os.path.abspath(sys.argv[0])))
    runpy.run_path(sys.argv[0], run_name="__main__")
