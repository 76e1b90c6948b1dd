"""One instance of a plug-in. What goes wrong in it becomes a `PluginError` with its name, file and line."""

import copy
import inspect
import pkgutil
import reprlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from traceback import walk_stack, walk_tb
from types import FrameType
from typing import Any, TypeVar

from testbed.plugins import installed, shelf
from testbed.plugins.chance import OwnGenerators
from testbed.plugins.context import Context
from testbed.plugins.kinds import Kind, PluginError, Signalled
from testbed.plugins.modules import Modules
from testbed.plugins.pinning import as_held, outdated, split
from testbed.plugins.sources import Source
from testbed.schema.plugins import Options, PluginUse

LONGEST = 500  # of the plug-in's own words in a message

T = TypeVar("T")


class Hung(BaseException):
    """Raised within a call that does not return. A loop that tries again on any `Exception` lets it pass."""

    def __init__(self, plugin: "Plugin") -> None:
        super().__init__("the call did not return, and was interrupted there")
        self.plugin = plugin


def calls(stack: Sequence[tuple[FrameType, int]]) -> dict[FrameType, "Plugin"]:
    """The calls of plug-ins on a stack, and whose each is."""
    return {frame: frame.f_locals["self"] for frame, _ in stack if frame.f_code is Plugin.run.__code__}


def running(frame: FrameType | None) -> str | None:
    """Which plug-in is running, and where, by the frame that a signal handler is given."""
    stack = list(walk_stack(frame)) if frame else []
    return next((f"{plugin}{plugin.place(stack)}" for plugin in calls(stack).values()), None)


class Plugin:
    """Loads the code that `use` pins, as `code`. `build` then makes `instance` of it."""

    def __init__(self, kind: Kind, use: PluginUse, context: Context | None = None) -> None:
        self.kind, self.use, self.context = kind, use, context or Context(kind.name)
        self.is_built_in = use.name in kind.built_in
        self.code: Any = None
        self.instance: Any = None
        self._files: dict[str, str] = {}  # its files' names, by the paths that a traceback has
        self.source: Source | None = None
        self._chance = OwnGenerators(self.context.seed) if kind.per_run and not self.is_built_in else None
        self.code = self._load()
        if not callable(self.code):
            raise PluginError(f"{self} must be a class or a function, not {reprlib.repr(self.code)}")

    @classmethod
    def of_inventory(
        cls, kind: Kind, name: str, options: Options, context: Context | None = None
    ) -> "Plugin":
        """The one that this process holds under a name from its own inventory."""
        return cls(kind, as_held(kind, name, options), context)

    def __str__(self) -> str:
        return f"the {self.kind.name} {self.use.name}"

    def bound(self, count: int) -> Callable[..., Any]:
        """The code with its options, and `context` if it asks, left to take `count` arguments by position."""
        keywords = copy.deepcopy(self.use.options)
        try:
            signature = inspect.signature(self.code)
        except ValueError:  # compiled code may have none
            return partial(self.code, **keywords)
        parameters = list(signature.parameters.values())
        rest = [
            one.name for one in parameters[count:] if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)
        ]
        known = [name for name in rest if name != "context"]
        takes_any = any(one.kind == one.VAR_KEYWORD for one in parameters)
        for option in keywords:
            if option == "context" or not (takes_any or option in known):
                raise PluginError(f"{self} has no option `{option}`; it has {', '.join(known) or 'none'}")
        keywords |= {"context": self.context} if "context" in rest else {}
        try:
            signature.bind(*range(count), **keywords)
        except TypeError as error:
            given = f"it is called with ({', '.join(self.kind.takes[:count])}), and its `options` by name"
            raise PluginError(
                f"{self}{self._at(self.code)} has the wrong parameters: {error}; {given}"
            ) from None
        return partial(self.code, **keywords) if keywords else self.code

    def build(self, *arguments: Any) -> Any:
        """Make the instance, and see that it has what its kind needs."""
        self.instance = self.run(self.bound(len(arguments)), *arguments)
        self.require(*self.kind.needs)
        return self.instance

    def require(self, *names: str) -> None:
        """Refuse an instance that lacks any of these."""
        for name in names:  # `hasattr` would hide a property's own AttributeError
            if isinstance(getattr(type(self.instance), name, None), property):
                self.run(getattr, self.instance, name)
        if missing := [name for name in names if not self.run(hasattr, self.instance, name)]:
            raise PluginError(f"{self}{self._at(self.code)} lacks `{'`, `'.join(missing)}`")

    def run(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call something that runs the plug-in's code."""
        try:
            return self._chance.during(function, *arguments) if self._chance else function(*arguments)
        except (PluginError, Signalled, KeyboardInterrupt):  # the first is of a plug-in that this one called
            raise
        except BaseException as error:
            if isinstance(error, Hung) and error.plugin is not self:  # but the one that keeps calling this
                raise
            frames = list(walk_tb(error.__traceback__))[::-1]
            what = f"{type(error).__name__}: {error}".removesuffix(": None").removesuffix(": ")[:LONGEST]
            if isinstance(error, ModuleNotFoundError):
                what += ". Install it here; on a device, list it under `packages`"
            raise PluginError(f"{self} failed{self.place(frames) or self._at(self.code)}: {what}") from error

    def ask(self, check: Callable[[Any], T], function: Callable[..., Any], *arguments: Any) -> T:
        """Call it, and pass its answer through `check`, which raises to say what is wrong with that."""
        answer = self.run(function, *arguments)
        if isinstance(answer, Iterator):  # whose code has yet to run
            answer = self.run(list, answer)
        return self.judge(check, answer, function)

    def judge(self, check: Callable[[Any], T], answer: Any, function: Any) -> T:
        """Pass through `check` something that this function of the plug-in's has made."""
        try:
            return check(answer)
        except (Signalled, KeyboardInterrupt):
            raise
        except BaseException as error:
            place = self._at(function) or self._at(self.code)
            raise PluginError(f"{self} gave nonsense{place}: {str(error)[:LONGEST]}") from None

    def place(self, frames: Sequence[tuple[FrameType, int]]) -> str:
        """The file and line of the first of these frames that is the plug-in's own."""
        named = ((self._files.get(frame.f_code.co_filename), line) for frame, line in frames)
        return next((f" at {name}:{line}" for name, line in named if name), "")

    def _at(self, thing: Any) -> str:
        """Where a function or class begins, if that is in the plug-in's files."""
        thing = inspect.unwrap(thing.func if isinstance(thing, partial) else thing)
        members = [thing] if hasattr(thing, "__code__") else []
        for owner in inspect.getmro(thing if inspect.isclass(thing) else type(thing)):
            members += vars(owner).values()
        for code in filter(inspect.iscode, (getattr(member, "__code__", None) for member in members)):
            if code.co_filename in self._files:
                return f" at {self._files[code.co_filename]}:{code.co_firstlineno}"
        return ""

    def _load(self) -> Any:
        name, kind = self.use.name, self.kind
        if self.is_built_in:
            code = kind.built_in[name]
            return pkgutil.resolve_name(code) if isinstance(code, str) else code
        if (parts := split(name)) is None:
            point = installed.entry_point(kind, name)
            source = self._checked(installed.held_source(kind, point))
            try:
                return self.run(installed.load, point, source, kind.per_run)
            except PluginError as error:
                raise PluginError(f"{error}. It does not load from {point.value}; reinstall it") from None
        source = self._checked(shelf.with_hash(parts[0], self.use.sha256) or shelf.named(self.use.file))
        if parts[1] not in source.names:
            raise PluginError(f"{parts[0]} defines no `{parts[1]}`")
        return self.run(lambda: getattr(Modules(source).main(), parts[1]))

    def _checked(self, source: Source | None) -> Source:
        if source is None:
            raise PluginError(
                f"{self} has not been deployed here. Run `fab deploy`, which ships it if it is in the "
                "lab's folder and does not import `experiments`"
            )
        if source.sha256 != self.use.sha256 and (
            self.use.sha256 or split(self.use.name)
        ):  # a package may be unpinned
            raise outdated(self.kind, self.use, source.sha256)
        self.source = source
        self._files = {str(place): name for name, place in source.places.items()}
        return source
