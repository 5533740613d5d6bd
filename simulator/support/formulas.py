"""Pieces of formulas, as text."""


def difference(symbol: str, pivot: float) -> str:
    """As in `log P − 1` and `[Fe/H] + 1.36`."""
    return f"{symbol} {'−' if pivot > 0 else '+'} {abs(pivot):g}" if pivot else symbol


def factor(symbol: str, pivot: float) -> str:
    """That difference, in the brackets that a product needs."""
    return f"({difference(symbol, pivot)})" if pivot else symbol
