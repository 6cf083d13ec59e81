"""Flags with any number of values, which click lacks."""

from itertools import islice

import click


class ManyValues(click.Command):
    """A command of one argument, after which `--flag a b` means `--flag a --flag b` for the flags that repeat."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        options = {name: each for each in self.params if isinstance(each, click.Option) for name in each.opts}
        spelled, words, repeated, has_argument = list[str](), iter(args), None, False
        for word in words:
            if (option := options.get(name := word.partition("=")[0])) is not None:
                spelled += [word, *islice(words, not option.is_flag and name == word)]
                repeated = name if option.multiple and str(option.metavar).endswith("...") else None
            else:
                spelled += [repeated, word] if repeated and has_argument and not word.startswith("-") else [word]
                has_argument = True
        return super().parse_args(ctx, spelled)
