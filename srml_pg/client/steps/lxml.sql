DO LANGUAGE plpython3u $check$
import sys

if sys.version_info < (3, 11):
    plpy.error(
        "srml needs Python 3.11 or later in the server, which has %d.%d" % sys.version_info[:2],
        hint='"srml-pg compile" gives the same rules as plain SQL, which needs no Python.',
        sqlstate="0A000",
    )
try:
    from lxml.etree import LXML_VERSION
except ImportError:
    LXML_VERSION = ()
if LXML_VERSION < (4, 9):
    plpy.error(
        "the server's Python has no lxml 4.9 or later: it needs the package python3-lxml",
        hint="Install it on the server, for the Python %d.%d in %s."
        % (*sys.version_info[:2], sys.prefix),
        sqlstate="0A000",
    )
$check$;
