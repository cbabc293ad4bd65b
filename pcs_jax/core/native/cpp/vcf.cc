// The inner loop of the VCF reader: the commonest kinds of line, as formats/vcf_text.py
// defines them. It declines every other line, and so every faulty one, for Python to read.
#include <algorithm>
#include <cmath>
#include <cstring>
#include <string_view>

#include "interface.h"

namespace {

constexpr int kFixedFields = 9, kKeptFields = 5, kAlt = 4, kFormat = 8;
constexpr int kMostDigits = 15;  // that a double holds

// How a line was read. native/vcf.py mirrors these.
enum Kind : int8_t { kDeclined, kCalls, kDosages, kDosagesAlone };

// Where a line's samples have their GT and their DS, or -1.
struct Format {
  int call = -1, dosage = -1;
  bool has_probabilities = false;

  explicit Format(std::string_view text) {
    for (int field = 0;; ++field) {
      const std::string_view name = text.substr(0, text.find(':'));
      if (name == "GT") call = field;
      if (name == "DS") dosage = field;
      has_probabilities |= name == "GP";
      if (name.size() == text.size()) return;
      text.remove_prefix(name.size() + 1);
    }
  }
};

bool ends_cell(char c) { return c == '\t' || c == '\n'; }
bool ends_field(char c) { return c == ':' || ends_cell(c); }
bool is_allele(char c) { return c == '0' || c == '1'; }
bool is_separator(char c) { return c == '/' || c == '|'; }
bool is_digit(char c) { return unsigned(c - '0') < 10; }

// One sample. Every line ends in a newline, which no reading passes.
struct Cell {
  float call = NAN, dosage = NAN;
  bool is_haploid = false;

  bool read_call(const char*& at) {
    if (!is_allele(at[0]) && at[0] != '.') return false;
    if (!is_separator(at[1])) {
      is_haploid = at[0] != '.';
      if (is_haploid) call = 2 * (at[0] - '0');
      at += 1;
      return true;
    }
    if (!is_allele(at[2]) && at[2] != '.') return false;
    if (is_allele(at[0]) && is_allele(at[2])) call = at[0] + at[2] - 2 * '0';
    at += 3;
    return true;
  }

  bool read_dosage(const char*& at) {
    const char* const start = at;
    int64_t digits = 0, divisor = 1;
    for (; is_digit(*at) && at - start < kMostDigits; ++at) digits = 10 * digits + (*at - '0');
    const bool has_whole_part = at > start;
    if (*at == '.') {
      for (++at; is_digit(*at) && at - start < kMostDigits; ++at, divisor *= 10) {
        digits = 10 * digits + (*at - '0');
      }
    }
    if (has_whole_part || divisor > 1) dosage = float(double(digits) / double(divisor));
    return !(dosage > 2);
  }
};

// GT alone and all diploid, so that every cell has four bytes. The loop is vectorised.
bool read_even_calls(const char* cells, int64_t n, int8_t* calls) {
  int faults = 0;
  for (int64_t i = 0; i < n; ++i) {
    const uint8_t* cell = reinterpret_cast<const uint8_t*>(cells) + 4 * i;
    const uint8_t a = cell[0] - '0', b = cell[2] - '0';
    const bool is_called = (a | b) < 2, is_missing = (cell[0] == '.') & (cell[2] == '.');
    faults += !((is_called | is_missing) & ((cell[1] == '/') | (cell[1] == '|')) &
                ((cell[3] == '\t') | (cell[3] == '\n')));
    calls[i] = is_called ? a + b : pcs::kNoCall;
  }
  return !faults;
}

// Where a line's values go.
struct Row {
  int8_t* calls;
  float* dosages;
  bool* is_haploid;  // all false at first
};

Kind read_cells(const char* at, const Format& format, int64_t n, const Row& row) {
  const int last = std::max(format.call, format.dosage);
  bool any_dosage = false;
  for (int64_t i = 0; i < n; ++i) {
    Cell cell;
    for (int field = 0; field <= last; ++field) {
      if (field == format.call && !cell.read_call(at)) return kDeclined;
      if (field == format.dosage && !cell.read_dosage(at)) return kDeclined;
      if (field != format.call && field != format.dosage) {
        while (!ends_field(*at)) ++at;
      }
      if (!ends_field(*at)) return kDeclined;
      if (ends_cell(*at)) break;
      ++at;
    }
    while (!ends_cell(*at)) ++at;
    if ((*at++ == '\n') != (i == n - 1)) return kDeclined;
    const bool has_dosage = !std::isnan(cell.dosage), has_call = !std::isnan(cell.call);
    if (!has_dosage && !has_call && format.has_probabilities) return kDeclined;
    if (has_dosage && (cell.is_haploid || (!has_call && format.call >= 0))) return kDeclined;
    row.dosages[i] = has_dosage ? cell.dosage : cell.call;
    row.calls[i] = has_call ? int8_t(cell.call) : pcs::kNoCall;
    if (cell.is_haploid) row.is_haploid[i] = true;
    any_dosage |= has_dosage;
  }
  if (format.call < 0) return kDosagesAlone;
  return any_dosage ? kDosages : kCalls;
}

// `bounds` gets the start of each kept field, and then of the one after them.
Kind read_line(std::string_view line, int64_t n, int64_t* bounds, const Row& row) {
  size_t starts[kFixedFields + 1] = {};
  for (int field = 0; field < kFixedFields; ++field) {
    const size_t tab = line.find('\t', starts[field]);
    if (tab == line.npos) return kDeclined;
    starts[field + 1] = tab + 1;
  }
  auto text = [&](int field) {
    return line.substr(starts[field], starts[field + 1] - starts[field] - 1);
  };
  for (int field = 0; field <= kKeptFields; ++field) bounds[field] = starts[field];
  if (text(kAlt).find(',') != line.npos || text(kAlt) == ".") return kDeclined;
  const std::string_view cells = line.substr(starts[kFixedFields]);
  const bool is_even = text(kFormat) == "GT" && int64_t(cells.size()) == 4 * n;
  if (is_even && read_even_calls(cells.data(), n, row.calls)) return kCalls;
  const Format format(text(kFormat));
  if (format.call < 0 && format.dosage < 0) return kDeclined;
  return read_cells(cells.data(), format, n, row);
}

}  // namespace

PCS_EXPORT int64_t pcs_count_lines(const char* text, int64_t size) {
  int64_t lines = 0;
  for (const char* end = text + size; (text = (const char*)std::memchr(text, '\n', end - text));
       ++text)
    ++lines;
  return lines;
}

// For `lines` lines of `n` samples. `bounds` has 7 offsets into the text for each: where its first
// six fields start, and where it ends.
PCS_EXPORT void pcs_read_vcf(const char* text, int64_t size, int64_t lines, int64_t n,
                             int8_t* kinds, int64_t* bounds, int8_t* calls, float* dosages,
                             bool* is_haploid) {
  const std::string_view all(text, size);
  for (int64_t i = 0, start = 0; i < lines; ++i, bounds += kKeptFields + 2) {
    const int64_t end = all.find('\n', start) + 1;
    std::fill_n(bounds, kKeptFields + 1, 0);
    const Row row{calls + i * n, dosages + i * n, is_haploid + i * n};
    kinds[i] = read_line(all.substr(start, end - start), n, bounds, row);
    for (int field = 0; field <= kKeptFields; ++field) bounds[field] += start;
    bounds[kKeptFields + 1] = start = end;
  }
}
