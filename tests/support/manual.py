"""The shell blocks of the manual."""

import re
import textwrap

from tests.support import ROOT


def blocks(page):
    found = re.findall(
        r"^ *```sh\n(.*?)^ *```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE
    )
    return list(map(textwrap.dedent, found))
