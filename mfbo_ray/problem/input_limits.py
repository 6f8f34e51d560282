"""How large input may be. Each limit lies far above real use, and is checked early."""

from mfbo_ray.problem.errors import InputError

MOST_VARIABLES = 2_000
MOST_CHOICES = 10_000  # Of all variables together. Costs are learned with a matrix of their pairs.
MOST_LIMITS = 5_000
MOST_REGIONS = 1_000
MOST_ROWS = 1_000_000
MOST_COLUMNS = 16_384  # As in a spreadsheet.
MOST_CELLS = 50_000_000
MOST_NESTING = 32
LONGEST_FORMULA = 50_000  # In characters, and in the steps that it takes to work it out.
DEEPEST_FORMULA = 200
LONGEST_TEXT = 10_000  # That a formula may make by joining others.
# Bytes. A workbook counts as it is unpacked.
LARGEST_TABLE = 512 * 2**20
LARGEST_ANSWER = 16 * 2**20
LARGEST_CAMPAIGN_FILE = 2**20


def check_count(things: str, count: int, most: int, fix: str) -> None:
    if count > most:
        raise InputError(f"there are more than {most:,} {things}, which is the limit. {fix}")


def check_variables(count: int) -> None:
    check_count("variables", count, MOST_VARIABLES, "Let the simulator derive them from fewer.")


def check_size(name: object, size: int, most: int) -> None:
    if size > most:
        raise InputError(f"{name} is over {most >> 20} MB, which is the limit. Leave out what is not needed.")


def too_deep() -> InputError:
    return InputError(f"it is nested too deeply: the limit is {MOST_NESTING} levels. Flatten it.")


def check_nesting(value: object) -> None:
    """Refuse lists and dicts from a parser that are nested more than `MOST_NESTING` deep."""
    level = [value]
    for _ in range(MOST_NESTING + 1):
        inner = [v.values() if isinstance(v, dict) else v for v in level if isinstance(v, dict | list)]
        if not inner:
            return
        level = [item for items in inner for item in items]
    raise too_deep()
