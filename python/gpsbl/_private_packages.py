"""Makes importable the packages that `make install` put beside the library.

They are those that the system lacked. Kept here, they affect only programs that import gpsbl.
"""

import sys
from pathlib import Path

_FOLDER = Path(__file__).with_name("_dependencies")

if _FOLDER.is_dir() and str(_FOLDER) not in sys.path:
    sys.path.insert(1, str(_FOLDER))
