"""A copy of a chi-square in which some nodes have another form."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from typing import Any

from cnptools.engine.blocks import BlockTerm
from cnptools.engine.graph import Node, Opaque, ordered
from cnptools.engine.terms import ChiSquare, Term
from cnptools.engine.tracer import Traced, recorded


class Substitution:
    """Calling it gives a node's new form. What has not changed is shared.

    Each of the `changes` gets its node, on sources that have their new form already.
    """

    def __init__(self, changes: Mapping[Node, Callable[[Any], Node]]) -> None:
        self._changes = changes
        self._forms: dict[Node, Node] = {}

    def __call__(self, node: Node) -> Node:
        forms = self._forms
        for step in ordered([node], forms.__contains__):
            form, sources = step, tuple(forms[each] for each in step.sources)
            # The patterns of opaque nodes are kept by their identity.
            if sources != step.sources and not isinstance(step, Opaque):
                form = step.on(sources)
            if step in self._changes:
                form = self._changes[step](form)
            forms[step] = forms[form] = form
        return forms[node]

    def chi_square(self, original: ChiSquare) -> ChiSquare:
        if not self._changes:
            return original
        terms = [self._term(each) for each in original.terms]
        blocks = [self._block(each) for each in original.blocks]
        return replace(original, terms=terms, blocks=blocks)

    def _term(self, term: Term) -> Term:
        def formula(prediction: Any, nominal: Any) -> Any:
            return Traced.flat(self(recorded(term.formula(prediction, nominal)).node))

        parts = {each.name: getattr(term, each.name) for each in fields(term)}
        return replace(term, formula=formula, **self._of_nodes(parts))

    def _block(self, block: BlockTerm) -> BlockTerm:
        other = copy.copy(block)
        vars(other).update(self._of_nodes(vars(block)))
        other.surrogates = [self(each) for each in block.surrogates]
        return other

    def _of_nodes(self, parts: Mapping[str, Any]) -> dict[str, Any]:
        return {k: self(v) for k, v in parts.items() if isinstance(v, Node)}
