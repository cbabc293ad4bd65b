// What the library offers to Python and to XLA. interface.py mirrors these structs field by field.
#pragma once

#include <cstdint>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "The kernels mark missing values with NaN, which fast-math loses. Build without it."
#endif

#define PCS_EXPORT extern "C" __attribute__((visibility("default")))

namespace pcs {

// Raise this with any change here, so that a stale build is refused.
constexpr int kInterfaceVersion = 7;

constexpr int8_t kNoCall = -127;  // NO_CALL in formats/genotypes.py

enum class Type : int64_t { f32, f64, i8, u8, i16, u16, i32, i64 };

// A run of the caller's columns. Every array but `x` has the working type, and is row-major.
struct Block {
  const void* x;
  Type stored;
  Type working;  // f32 or f64
  int64_t n;
  int64_t p;
  int64_t row_stride;  // in elements; this or the next is 1
  int64_t column_stride;
  int64_t fill;  // whether a missing value takes its column's mean, or breaks the column
  int64_t has_missing_code;
  int64_t missing_code;  // marks a missing value in integer data
  int64_t min_count;     // `Conversion` in records.py describes these two
  int64_t trials;
  double rounding;         // relative, of the values as they were stored
  const void* covariates;  // covariate_count x n, orthonormal
  int64_t covariate_count;
  const void* root;  // n, or null. `Block` in records.py describes it. It needs contiguous rows.
};

// What a pass saw. `Counts` in records.py describes the fields.
struct Counts {
  int64_t usable, fragile, broken, missing, incomplete;

  void operator+=(const Counts& other) {
    usable += other.usable;
    fragile += other.fragile;
    broken += other.broken;
    missing += other.missing;
    incomplete += other.incomplete;
  }
};

struct GramJob {
  const void* gamma;  // p weights, or null
  void* matrix;       // n x n; the lower triangle is written
};

class CoarseTargets;  // see filter.h

struct ScoreJob {
  const void* factor;  // factor_rows x n, upper triangular; with no rows, the identity
  int64_t factor_rows;
  const void* targets;  // sets x q x n
  int64_t sets;
  int64_t q;
  int64_t delta;  // 0 asks for the length of h
  void* rho;      // a row for each of the first kept_sets
  int64_t kept_sets;
  int64_t rho_stride;
  void* norm;                   // p
  void* peaks;                  // one for each set, or null
  const CoarseTargets* coarse;  // or null. It needs float32, a delta of 1, peaks and one kept set.
};

struct ProjectJob {
  const void* matrix;  // rows x n
  int64_t rows;
  void* out;  // rows x p
};

// `Incomplete` in records.py describes the arrays.
struct IncompleteJob {
  const void* matrix;  // or null
  const void* seen;
  const void* removed;
  const int32_t* removed_from;
  const void* targets;
  const int32_t* pattern_of;
  const int32_t* members;  // parts x longest
  int64_t units, patterns, removed_rows, q, parts, longest, top_count;
  void* out;    // parts x top_count x p
  void* least;  // p
};

// Products with PLINK's lines of 2-bit calls, which are centred but never decoded.
struct CallsJob {
  const uint8_t* lines;  // p x line_bytes
  int64_t p, line_bytes;
  int64_t runs;           // of 256 calls, which cover a line
  const uint8_t* wanted;  // runs x 64 bytes, with the low bit of each call that is in the study
  const float* matrix;    // rows x runs x 16 x 16, with call 16 i + k of a run at [k][i]
  int64_t rows;
  double* out;       // p x rows
  int64_t* tallies;  // p x 3: the calls that are 2, 1 and missing
};

}  // namespace pcs

// Each pass runs on the calling thread, adds to the counts, and returns false if memory ran out.
PCS_EXPORT bool pcs_gram(const pcs::Block*, const pcs::GramJob*, pcs::Counts*);
PCS_EXPORT bool pcs_score(const pcs::Block*, const pcs::ScoreJob*, pcs::Counts*);
PCS_EXPORT bool pcs_score_incomplete(const pcs::Block*, const pcs::IncompleteJob*, pcs::Counts*);
PCS_EXPORT bool pcs_project(const pcs::Block*, const pcs::ProjectJob*, pcs::Counts*);
PCS_EXPORT bool pcs_multiply_calls(const pcs::CallsJob*);

// From rows x n targets. If they are `whitened`, they meet factor @ z and not z. It is null without
// memory, or where the library has no filter.
PCS_EXPORT pcs::CoarseTargets* pcs_coarsen(const float* targets, int64_t rows, int64_t n,
                                           bool whitened, bool with_vnni);
PCS_EXPORT void pcs_free_coarse(pcs::CoarseTargets*);
