"""Where the header, the ids and the numbers are, judged from the first lines of a table."""

import re
from collections import Counter
from dataclasses import dataclass

from pcs_jax.data.cells import MISSING, MISSING_AMONG_NUMBERS, NUMBER
from pcs_jax.data.columns import header_key
from pcs_jax.errors import InputError

PREVIEW_LINES = 300
PREVIEW_CELLS = 200  # of each line
ID_HEADERS = frozenset({
    "id", "ids", "iid", "sample", "samples", "sample_id", "sampleid", "sample_name", "subject",
    "subject_id", "patient", "patient_id", "individual", "barcode", "name", "index", "gene",
    "genes", "geneid", "gene_id", "probe", "probe_id", "id_ref", "snp", "snpid", "snp_id", "rsid",
    "variant", "variant_id", "variable", "feature", "feature_id", "phenotype_id", "rownames",
    "row_names", "unnamed:_0", "",
})  # fmt: skip
CHROMOSOME_HEADERS = ("chr", "chrom", "chromosome", "seqname", "seqnames")
_NUMBER = re.compile(NUMBER, re.IGNORECASE)
_GAPS = frozenset(MISSING + MISSING_AMONG_NUMBERS)


@dataclass(frozen=True)
class Layout:
    first: int  # how many lines come before the data
    width: int  # fields in a line, without trailing empty ones
    header: list[str] | None  # one name for each field
    has_ids: bool  # the first field labels the row
    decimal: str = "."
    has_key: bool = False  # the first field is a whole number that might label the row
    text_fields: frozenset[int] = frozenset()  # fields seen to hold more than numbers


def is_number(cell: str) -> bool:
    return _NUMBER.match(cell.strip().replace(",", ".").replace("\u2212", "-")) is not None


def _is_word(cell: str) -> bool:
    return cell.strip().lower() not in _GAPS and not is_number(cell)


def filled_length(row: list[str]) -> int:
    length = len(row)
    while length and not row[length - 1].strip():
        length -= 1
    return length


def is_comment(row: list[str]) -> bool:
    return bool(row) and row[0].lstrip().startswith(("#", "!", "//")) and row[0] != "#N/A"


def usual_length(rows: list[list[str]]) -> int:
    """The commonest number of fields. Titles come first, so a tie goes to the later lines."""
    return Counter(len(row) for row in reversed(rows)).most_common(1)[0][0]


def detect(rows: list[list[str]], name: str, decimal: str) -> Layout:
    lines = [i for i, row in enumerate(rows) if filled_length(row) and not is_comment(row)]
    if not lines:
        raise InputError(f"{name} holds no table: it is empty, or has only comments.")
    usual = usual_length([rows[i] for i in lines])
    width = max(filled_length(rows[i]) for i in lines if len(rows[i]) == usual)
    top = _top_line(rows, lines, width)
    body = [_cells(rows[i], width) for i in lines if i > top]
    short = filled_length(rows[top]) == width - 1 and bool(rows[top][0].strip())
    has_header = (short and len(rows[top]) < usual) or _is_header(_cells(rows[top], width), body)
    if not has_header:
        body.insert(0, _cells(rows[top], width))
        # A header can look like a comment: "#chr start end", or numpy.savetxt's "# a,b".
        if top and is_comment(rows[top - 1]) and filled_length(rows[top - 1]) == width > 1:
            top, has_header = top - 1, True
        short = False
    if not body:
        raise InputError(f"{name} has a header and no rows of data.")
    header = None
    if has_header:
        header = [""] * short + [cell.strip() for cell in rows[top][: width - short]]
        header += [""] * (width - len(header))
        header[0] = header[0].removeprefix("#").strip() if is_comment(header) else header[0]
    has_ids, has_key = _first_field(header, body) if width > 1 else (False, False)
    odd = {j for row in body for j, cell in enumerate(row) if cell and not _NUMBER.match(cell)}
    text = {
        j for j in odd if any(not is_number(r[j]) and r[j].lower() not in MISSING for r in body)
    }
    return Layout(top + has_header, width, header, has_ids, decimal, has_key, frozenset(text))


def _cells(row: list[str], width: int) -> list[str]:
    width = min(width, PREVIEW_CELLS)
    return [cell.strip() for cell in row[:width]] + [""] * (width - len(row))


def _numeric_fields(body: list[list[str]]) -> list[int]:
    fields = enumerate(zip(*body[:50], strict=True))
    return [j for j, cells in fields if sum(map(is_number, cells)) > sum(map(_is_word, cells))]


def _top_line(rows: list[list[str]], lines: list[int], width: int) -> int:
    """The first line of the table proper, below any titles."""
    full = [i for i in lines if width - 1 <= filled_length(rows[i]) <= width]
    # A first row of data that ends in gaps is not a title.
    full += [
        i for i in lines if len(rows[i]) >= width and any(map(is_number, rows[i][1:width][:9]))
    ]
    full = sorted(set(full))
    for i in full[:20]:  # a header that says what its first column is settles the matter
        named = header_key(rows[i][0]) in ID_HEADERS - {""} or (i == full[0] and not rows[i][0])
        if named and filled_length(rows[i]) == width:
            return i
    while len(full) > 2:
        top, below = rows[full[0]], _cells(rows[full[1]], width)
        numeric = _numeric_fields([_cells(rows[i], width) for i in full[2:52]])
        names = [below[j] for j in numeric]
        heads = all(map(_is_word, names)) and len(set(names)) == len(names)
        prose = filled_length(top) == 1 and re.search(r"[\s:=]", top[0].strip())
        if not (heads and (len(names) > 1 or prose or (names and not below[0]))):
            break
        full.pop(0)
    # "#chr start end" heads a table whose first line of data would otherwise be taken for it.
    above = rows[full[0] - 1] if full[0] else []
    commented = is_comment(above) and filled_length(above) == width > 1
    known = commented and header_key(above[0]) in {*ID_HEADERS, *CHROMOSOME_HEADERS} - {""}
    return full[0] - known


def _is_header(top: list[str], body: list[list[str]]) -> bool:
    if not body:
        return any(map(_is_word, top))
    numeric = _numeric_fields(body)
    if header_key(top[0]) in ID_HEADERS - {""} or any(_is_word(top[j]) for j in numeric):
        return True
    if not numeric:  # labels recur, and names do not
        return not any(cell == row[j] for row in body for j, cell in enumerate(top))
    labelled = 0 not in numeric and len(top) > 1
    if labelled and not top[0]:
        return True
    # Otherwise a header would be numbers: wavelengths, numbered samples, or 0, 1, 2, ...
    names = [top[j] for j in numeric]
    if not all(map(is_number, names)) or len(set(names)) < len(names):
        return False
    values = [float(cell.replace(",", ".").replace("\u2212", "-")) for cell in names]

    def ordered(row: list[float]) -> bool:
        return row in (sorted(row), sorted(row, reverse=True))

    second = [body[0][j].replace(",", ".") for j in numeric]
    below = [float(cell) for cell in second if _NUMBER.match(cell)]
    fractional = any("." in row[j] or "," in row[j] for row in body for j in numeric)
    return (
        (len(values) > 9 and ordered(values) and not ordered(below))
        or (fractional and names == [str(j) for j in range(len(names))])
        or (fractional and len(names) > 5 and all(map(str.isdigit, names)))
        or (labelled and not re.search(r"\d", top[0]) and all(re.search(r"\d", r[0]) for r in body))
    )


def _first_field(header: list[str] | None, body: list[list[str]]) -> tuple[bool, bool]:
    """Whether the first field holds ids; and, if not, whether it might."""
    cells = [row[0] for row in body]
    if header is not None and header_key(header[0]) in ID_HEADERS:
        return True, False
    if header is not None and header_key(header[0]) in CHROMOSOME_HEADERS:
        return False, False
    distinct = len(set(cells))
    if sum(map(_is_word, cells)) > len(cells) / 2:
        return distinct > len(cells) / 2, False
    whole = distinct == len(cells) and all(map(str.isdigit, cells))
    padded = whole and any(len(cell) > 1 and cell[0] == "0" for cell in cells)
    return padded, whole and not padded
