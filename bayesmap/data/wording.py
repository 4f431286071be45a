"""Phrases that the readers' notes and refusals share."""


def option(name: str) -> str:
    """Name an option as both Python and the command line spell it."""
    return f"{name}= (--{name.replace('_', '-')})"


def counted(number: int, noun: str) -> str:
    """Write a number with its noun: 1 area, 2 areas."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def shorten(text: object, width: int = 60) -> str:
    """Cut a user's text to one short line."""
    line = " ".join(str(text).split())
    return line if len(line) <= width else line[: width - 3] + "..."
