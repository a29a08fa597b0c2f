"""Released names that now have another. Each keeps working, and this is its only mention."""

from operator import attrgetter

from msfem.fem.equation import Equation
from msfem.multiscale.adapted.space import AdaptedSpace
from msfem.multiscale.cell import CoarseCell, Nodes

_RENAMED = {
    AdaptedSpace: {"taught": "with_snapshots", "is_taught": "has_snapshots"},
    CoarseCell: {"rim": "interface", "stand_in": "preconditioning_matrix"},
    Equation: {"walls": "boundary"},
    Nodes: {"twin": "master"},
}

for _owner, _names in _RENAMED.items():
    for _released, _current in _names.items():
        setattr(_owner, _released, property(attrgetter(_current), doc=f"`{_current}`."))
