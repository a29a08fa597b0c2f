"""Names of strategies: registration, look-up and plugin discovery."""

import threading
import warnings
from abc import ABC
from importlib.metadata import entry_points
from typing import Any, ClassVar, Self

from msfem.arguments import signature_of, unknown_name
from msfem.exceptions import InputError

_registered: dict[str, dict[str, type["Strategy"]]] = {}
_tried_plugins: set[str] = set()
_discovery = threading.RLock()
_discovered = False


class NameClashError(InputError):
    """Two strategies of one kind claim the same name."""


class Strategy(ABC):  # noqa: B024
    """Base of the five interfaces. A subclass that gives a `name` is registered under it."""

    kind: ClassVar[str]
    name: ClassVar[str | None] = None

    def __init_subclass__(cls, name: str | None = None, kind: str | None = None) -> None:
        super().__init_subclass__()
        if kind is not None:
            cls.kind = kind
        names = _registered.setdefault(cls.kind, {})
        cls.name = name or vars(cls).get("name")
        if cls.name is None:
            return
        # The same class again is a notebook cell that was run twice.
        if _path(holder := names.get(cls.name, cls)) != _path(cls):
            raise NameClashError(
                f"the {cls.kind} name {cls.name!r} is claimed by both {_path(holder)} and "
                f"{_path(cls)}; rename or uninstall one of them"
            )
        names[cls.name] = cls

    @classmethod
    def create(cls, choice: Any, /, **options: Any) -> Self:
        """An instance from a registered name and its options; an instance passes through."""
        if isinstance(choice, cls):
            return choice
        if not isinstance(choice, str):
            raise InputError(f"{cls.kind} must be a name or a {cls.__name__}, not {choice!r}")
        if choice not in (names := available(cls.kind)):
            raise unknown_name(cls.kind, choice, names)
        chosen: Any = _registered[cls.kind][choice]
        if missing := ", ".join(sorted(chosen.__abstractmethods__)):
            raise InputError(f"{cls.kind} {choice!r} does not define: {missing}")
        signature = signature_of(chosen)
        try:
            signature.bind(**options)
        except TypeError as error:
            known = ", ".join(signature.parameters) or "none"
            raise InputError(f"{cls.kind} {choice!r}: {error}; its options are: {known}") from None
        return chosen(**options)

    def __repr__(self) -> str:
        options = (f"{key}={value!r}" for key, value in vars(self).items() if key[0] != "_")
        return f"{type(self).__name__}({', '.join(options)})"


def available(kind: str) -> list[str]:
    """Return the registered names of one kind of strategy, those of installed plugins included.

    Args:
        kind: `"space"`, `"edge_basis"`, `"local_solver"`, `"reaction"` or `"integrator"`.

    Examples:
        >>> "etdrk2" in msfem.available("integrator")
        True
    """
    if kind not in _registered:
        raise unknown_name("kind", kind, _registered)
    _load_plugins()
    return sorted(_registered[kind])


def kinds() -> list[str]:
    """The kinds of strategy."""
    return sorted(_registered)


def _path(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


def _load_plugins() -> None:
    global _discovered
    with _discovery:
        if _discovered:
            return
        for plugin in entry_points(group="msfem.plugins"):
            if plugin.value in _tried_plugins:
                continue
            _tried_plugins.add(plugin.value)
            before = {kind: dict(names) for kind, names in _registered.items()}
            try:
                plugin.load()
            except Exception as error:
                _registered.update(before)
                if isinstance(error, NameClashError):
                    _tried_plugins.remove(plugin.value)  # an error on every look-up, not just one
                    raise
                message = f"the msfem plugin {plugin.name!r} failed to import: {error!r}"
                warnings.warn(message, stacklevel=3)
        _discovered = True
