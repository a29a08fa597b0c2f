"""Reading a checkpoint of format 3, whose file names had no tag to tell them from a user's."""

from pathlib import Path
from typing import Any


def upgraded(header: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The header of `run.npz` in format 4. The files that it lists get their new names.

    The tag follows from the header, so a run that is killed meanwhile can do the rest next time.
    """
    tag, notes = header["basis"][:12], header.get("notes", {})
    frames = [f"frame-{number:06d}.npz" for number in range(len(header["times"]))]
    backlog = notes.get("backlog", [])
    names = {name: name.replace("-", f"-{tag}-") for name in frames + backlog}
    for old, new in (names | {"offline.npz": f"offline-{tag}.npz"}).items():
        if (folder / old).exists() and not (folder / new).exists():
            (folder / old).rename(folder / new)
    histories = list(map(_described, notes.get("recorders", [])))
    notes = notes | {"backlog": [names[name] for name in backlog], "recorders": histories}
    return header | {"tag": tag, "notes": notes}


def _described(history: Any) -> dict[str, Any]:
    """What can be told of a recorder from its history alone."""
    match history:
        case [str(label), int(steps), list(times), _]:
            every = -(-steps // len(times)) if times else 1
            return {"label": label, "steps": steps, "every": every, "history": history}
    return {"history": history}  # a subclass has written it in a form of its own
