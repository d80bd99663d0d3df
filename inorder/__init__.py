"""The program: command line, settings, embedded PostgreSQL and the wiring of `serve`.

The rest of Inorder is in packages with common names, such as `api` and `base`. A wheel keeps them
in `_private`, where they overwrite no application's files, and a checkout has them beside this
package. Either place goes first on the path, ahead of a folder or package of the same name.
"""

import os
import sys

_here = os.path.dirname(os.path.abspath(__file__))
_private = os.path.join(_here, "_private")
sys.path.insert(0, _private if os.path.isdir(_private) else os.path.dirname(_here))
