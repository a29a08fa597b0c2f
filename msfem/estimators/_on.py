import os

OFF = set(os.environ.get("OFF", "").split(","))


def ON(name: str) -> bool:  # noqa: N802
    return name not in OFF
