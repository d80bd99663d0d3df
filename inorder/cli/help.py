"""`inorder help`, and suggestions for a command that does not exist."""

from collections.abc import Iterator
from difflib import get_close_matches
from typing import Any

import typer
from typer.core import TyperGroup

_MAX_SUGGESTIONS = 5


class Group(TyperGroup):
    def resolve_command(self, ctx: Any, args: list[str]) -> tuple[str | None, Any, list[str]]:
        word, *rest = args
        if word == "help" and not ctx.resilient_parsing:
            if rest and not rest[0].startswith("-"):
                return self.resolve_command(ctx, [*rest, "--help"])
            typer.echo(ctx.get_help())
            raise typer.Exit
        if word not in self.commands and not word.startswith("-") and not ctx.resilient_parsing:
            found = [f"'{ctx.command_path} {each}'" for each in self._suggestions(word.lower())]
            hint = f" Did you mean {' or '.join(found[:_MAX_SUGGESTIONS])}?" if found else ""
            ctx.fail(f"No such command {word!r}.{hint}")
        return super().resolve_command(ctx, args)

    def _suggestions(self, word: str) -> list[str]:
        """The commands at any depth whose last word is the most like `word`."""
        paths = list(_paths(self))
        closest = get_close_matches(word[:50], [path[-1] for path in paths], n=1)
        return [" ".join(path) for path in paths if path[-1] in closest]


def _paths(group: TyperGroup) -> Iterator[tuple[str, ...]]:
    for name, command in group.commands.items():
        if not command.hidden:
            yield (name,)
        if isinstance(command, TyperGroup):
            yield from ((name, *path) for path in _paths(command))
