"""The one error that users are meant to see."""

from collections.abc import Collection, Iterable


class InputError(ValueError):
    """Input that cannot be used. Reads as `file, place: cause. Fix.`"""

    def __init__(self, cause: str, *, file: object = "", place: str = "", fix: str = "") -> None:
        self.cause = cause
        self.file = str(file)
        self.place = place
        self.fix = fix
        super().__init__(cause)

    def __str__(self) -> str:
        where = ", ".join(part for part in (self.file, self.place) if part)
        text = f"{where}: {self.cause}" if where else self.cause
        return f"{text}. {self.fix}" if self.fix else text

    def at(self, file: object = "", place: str = "") -> "InputError":
        """The same error, located by a caller that knows where the value came from."""
        return InputError(
            self.cause, file=self.file or file, place=self.place or place, fix=self.fix
        )


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """An error for a name that is none of `known`, suggesting the nearest."""
    import difflib  # only here, so that a daemon does not carry it

    choices = list(known)
    near = difflib.get_close_matches(str(name), choices, n=1)
    guess = f"Did you mean {near[0]}? " if near else ""
    listing = ", ".join(choices[:30]) + (", ..." if len(choices) > 30 else "")
    fix = f"{guess}Choose from: {listing}." if choices else "There are none to choose from."
    return InputError(f"unknown {kind} {name!r}", fix=fix)


def known_name(kind: str, given: str, known: Collection[str]) -> str:
    """`given` in lower case, which must be one of the `known` names."""
    if given.lower() not in known:
        raise unknown(kind, given, known)
    return given.lower()


def within(name: str, value: float, low: float, high: float) -> None:
    """Refuse a value outside `low` to `high` inclusive, or one that is not a number."""
    if not low <= value <= high:
        span = f"at least {low:,.12g}" if high == float("inf") else f"{low:,.12g} to {high:,.12g}"
        raise InputError(f"{name} is {value}", fix=f"Give {span}.")


def refuse_unused(needed: str, **options: object) -> None:
    """Refuse any of these `options` that was given: without what is `needed`, it does nothing."""
    for name, value in options.items():
        if value:
            raise InputError(f"--{name.replace('_', '-')} needs {needed}", fix="Leave it out.")
