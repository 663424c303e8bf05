"""The public signatures stay as released. Run this file to print today's."""

import importlib
import inspect
from pathlib import Path

import skssm

MODULES = ["", ".datasets", ".geocorona", ".io", ".metrics", ".models", ".plotting"]


def signatures():
    """Yield a line for each public class, function and method."""
    for suffix in MODULES:
        module = importlib.import_module(f"skssm{suffix}")
        for name in module.__all__:
            item, label = getattr(module, name), f"{module.__name__}.{name}"
            if suffix and name in skssm.__all__:
                continue
            if inspect.isclass(item) and issubclass(item, Warning):
                yield label
            elif callable(item) and suffix != ".plotting":  # a display's constructor is private
                yield from describe(label, item)
            for method_name, method in inspect.getmembers(item) if inspect.isclass(item) else []:
                ours = str(getattr(method, "__module__", "")).startswith("skssm")
                if ours and inspect.isroutine(method) and not method_name.startswith("_"):
                    yield from describe(f"{label}.{method_name}", method)


def describe(label, function):
    words = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        words.append(str(parameter.replace(annotation=parameter.empty)))
    yield " ".join([label, *(word.replace(" ", "") for word in words if word != "self")])


def test_signatures_are_as_pinned():
    assert list(signatures()) == Path(__file__).with_name("signatures.txt").read_text().splitlines()


if __name__ == "__main__":
    print(*signatures(), sep="\n")
