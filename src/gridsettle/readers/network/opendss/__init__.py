"""Read an OpenDSS model.

`folder` finds the master, and `script` follows it and writes out again the part that `policy`
allows. `engine` has OpenDSS compile that in a process of its own, the `worker`. `network` turns
the answer into an unbalanced network.
"""

from gridsettle.readers.network.opendss.folder import is_opendss, own_master
from gridsettle.readers.network.opendss.network import read_model, read_opendss

__all__ = ["is_opendss", "own_master", "read_model", "read_opendss"]
