"""A real other user of the machine, against our own server."""

import os
import subprocess
import sys

from sampled import sampled
from support import CLI, background, bowl, square

# It imports first, as the other user may be unable to read this Python.
ASK = """
import encodings.idna, http.client, os, sys
user, address, path, cookie = sys.argv[1:]
os.setuid(int(user))
link = http.client.HTTPConnection(address)
link.request("GET", path, headers={"Cookie": cookie})
response = link.getresponse()
print(response.status, response.headers.get("Set-Cookie", "none").partition(";")[0])
"""
NOBODY = 65534


def test_a_cookie_that_a_browser_has_shown_to_another_user_s_port_is_of_no_use_to_them(tmp_path):
    sampled(tmp_path, square(lambda x, fidelity: {"value": bowl(x, fidelity)}), 2)
    with background([*CLI, "watch", tmp_path, "--no-browser"], stdout=subprocess.PIPE) as watch:
        address, _, query = watch.stdout.readline().strip().removeprefix("http://").partition("/")

        def ask(user, path, cookie=""):
            args = [sys.executable, "-c", ASK, str(user), address, path, cookie]
            return subprocess.check_output(args, text=True).split()

        mine, given = ask(os.getuid(), f"/{query}")[1], ask(NOBODY, f"/{query}")[1]
        assert ask(os.getuid(), "/updates", mine)[0] == ask(NOBODY, "/updates", given)[0] == "200"
        assert ask(NOBODY, "/updates", mine)[0] == ask(NOBODY, "/updates")[0] == "403"
