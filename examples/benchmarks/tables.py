"""Markdown tables."""


def table(header: list[str], rows: list[list]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def figure(value: float) -> str:
    """Three significant digits, or the whole number."""
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"


def ratio(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 else f"{value:#.2g}"


def require(holds: bool, message: str) -> None:
    """A timing of a wrong answer means nothing."""
    if not holds:
        raise SystemExit(f"The answers do not agree: {message}")
