"""docs/warnings.md quotes every warning that the source can give, and no other."""

import ast
import re

import pytest
from support.manual import ROOT

PAGE = (ROOT / "docs/warnings.md").read_text()
QUOTES = re.findall(r"“(.*?)”", PAGE)
# Calls that give a warning, with the position of its text; and the lists that results warn of.
CALLS = {"warn": 0, "warning": 0, "Report": 0, "_GivingUp": 0, "_fail": 1, "_saved": 1}
LISTS = ("caveats", "shortfalls", "diagnoses")
# Files that hand on a text which was written at another of these places.
RELAYS = {"run.py", "storing.py", "warnings.py", "repeating.py", "backend.py", "fleet.py"}
LEAST_LETTERS = 6


def name_of(node):
    node = node.value if isinstance(node, ast.Subscript) else node
    return getattr(node, "attr", None) or getattr(node, "id", None)


def warned_of(node, function):
    """The expression that this node gives as a warning, if any."""
    lists = (*LISTS, "messages") if function == "warnings_of" else LISTS
    match node:
        case ast.Call(func=ast.Attribute(value=owner, attr="append" | "extend" | "setdefault")):
            return node.args[-1] if name_of(owner) in lists else None
        case ast.Call(func=called, args=args) if len(args) > CALLS.get(name_of(called), len(args)):
            return args[CALLS[name_of(called)]]
        case ast.AugAssign(target=target) | ast.Assign(targets=[ast.Subscript() as target, *_]):
            return node.value if name_of(target) in lists else None
        case ast.Return(value=value) if function == "warning":
            return value


def values_of(name, scopes):
    for node in (node for scope in scopes for node in scope if isinstance(node, ast.Assign)):
        for target in node.targets:
            parts = (getattr(one, "elts", []) for one in (target, node.value))
            pairs = [(target, node.value), *zip(*parts, strict=False)]
            yield from (value for one, value in pairs if getattr(one, "id", None) == name)


def texts(node, scopes):
    """What the expression may begin with, with … for each part that is filled in."""
    match node:
        case ast.Constant(value=str(text)):
            yield re.sub(r"%[dsr]|\{\}", "…", text)
        case ast.JoinedStr(values=parts):
            yield "".join(one.value if isinstance(one, ast.Constant) else "…" for one in parts)
        case ast.BinOp(left=first) | ast.Call(func=ast.Attribute(value=first, attr="format")):
            yield from texts(first, scopes)
        case ast.IfExp(body=one, orelse=other):
            yield from (*texts(one, scopes), *texts(other, scopes))
        case ast.List(elts=parts):
            yield from (text for part in parts for text in texts(part, scopes))
        case ast.Name(id=name):
            yield from (text for value in values_of(name, scopes) for text in texts(value, scopes))


def warnings_in(source):
    """Each warning's text, or None for one whose words are elsewhere."""
    module = ast.parse(source)
    for function in (node for node in ast.walk(module) if isinstance(node, ast.FunctionDef)):
        nodes = list(ast.walk(function))
        for given in filter(None, (warned_of(node, function.name) for node in nodes)):
            found = [t for t in texts(given, [nodes, module.body]) if worth_quoting(t)]
            yield from found or ([] if isinstance(given, ast.Constant) else [None])


def worth_quoting(text):
    return len(re.findall(r"\w", text)) >= LEAST_LETTERS


def quotes(quote, text):
    return re.search(".*".join(re.escape(part.strip()) for part in quote.split("…")), text)


@pytest.fixture(scope="module")
def warnings():
    files = [file for folder in ("mlmc_dask", "models") for file in ROOT.glob(f"{folder}/**/*.py")]
    clue = re.compile("|".join((*CALLS, *LISTS)))
    sources = {file: source for file in files if clue.search(source := file.read_text())}
    return [(file.name, text) for file, source in sources.items() for text in warnings_in(source)]


def test_every_warning_has_an_entry(warnings):
    assert len(warnings) > 50
    assert not [w for w in warnings if w[1] and not any(quotes(quote, w[1]) for quote in QUOTES)]
    assert {file for file, text in warnings if text is None} <= RELAYS


def test_every_entry_quotes_a_warning(warnings):
    known = [text for _, text in warnings if text]
    assert not [quote for quote in QUOTES if not any(quotes(quote, text) for text in known)]


def test_every_entry_has_a_cause_and_a_cure():
    for entry in re.split(r"^#+ ", PAGE, flags=re.MULTILINE):
        assert "“" not in entry or ("Cause" in entry and "Cure" in entry), entry[:40]


def test_a_new_warning_would_be_found():
    source = """
def stage(run, level):
    text = f"Level {level} is upside down."
    run.record.caveats.append(text)
    warnings.warn(somewhere_else())
"""
    assert set(warnings_in(source)) == {"Level … is upside down.", None}
    assert not any(quotes(quote, "Level … is upside down.") for quote in QUOTES)
