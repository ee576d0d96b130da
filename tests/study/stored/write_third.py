"""How the folder `third` was written, in float32 by commit c7668f5. It stands for users' work: never write it again.

With that commit on the path, `python -m tests.study.stored.write_third OUT` writes it into OUT.
"""

import sys

import jaxde
from tests.released.format_2_calls import NAMED
from tests.study.stored import write

METHODS = {"third": NAMED["variant"].settings["algorithm"]}

if __name__ == "__main__":
    with write.stopping_in(".F7.checkpoint", 100):
        jaxde.study.bench(METHODS, sys.argv[1], suite=write.own_suite(), **write.OWN)
