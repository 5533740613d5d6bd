"""Formatting of parts of formulas as text."""


def difference(symbol: str, pivot: float) -> str:
    """Format symbol − pivot, as in `log P − 1` or `[Fe/H] + 1.36`."""
    return f"{symbol} {'−' if pivot > 0 else '+'} {abs(pivot):g}" if pivot else symbol


def factor(symbol: str, pivot: float) -> str:
    """Format symbol − pivot as a factor of a product, in brackets unless the pivot is 0."""
    return f"({difference(symbol, pivot)})" if pivot else symbol
