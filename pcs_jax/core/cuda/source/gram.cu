// The first pass: G, the sum of gamma z z' over the variables.
//
// G is symmetric, so each row of its 16 x 16 blocks needs only half of them: those from the
// diagonal on, wrapping round at the edge. A warp sums a run of kSpan of those. If a thread block
// has too few warps for every run, a crew of kCrew thread blocks reads the same tiles.
#include "products.cuh"

namespace {

constexpr int kTilesInASum = kLongestSum / kWidth;

// Adds the tile's part of some blocks of G: those of one `row`, from `first_column` on.
PCS_DEVICE void add_tile(Entries (&sums)[kSpan], int row, int first_column) {
  PCS_ROLLED
  for (int variables = 0; variables < kWidth / 16; ++variables) {
    const Split left = tile_block<true>(variables, row);
    PCS_UNROLL
    for (int s = 0; s < kSpan; ++s) {
      const bool is_diagonal = kRuns == 1 && s == 0;
      const int column = (first_column + s) % kSampleBlocks;
      add_product(sums[s], left, is_diagonal ? left : tile_block<true>(variables, column));
    }
  }
}

// Moves float32 sums into this warp's own float64 ones, before they grow too long.
PCS_DEVICE void flush(const Entries (&sums)[kSpan], double* blocks, bool is_first) {
  PCS_UNROLL
  for (int s = 0; s < kSpan; ++s) {
    PCS_UNROLL
    for (int e = 0; e < 8; ++e) {
      double& total = blocks[256 * s + 16 * row_of(e) + column_of(e)];
      total = (is_first ? 0 : total) + sums[s].at[e];
    }
  }
}

}  // namespace

// roots:  (p,), the square roots of gamma; read only if `is_weighted`
// parts:  (crews, kSampleBlocks, kRuns * kSpan, 16, 16), each crew's part of kLift^2 G
// counts: (crews, kCounts, kWidth)
PCS_KERNEL gram(const Stored* x, const Four* covariates, const float* roots, double* parts,
                int* counts, i64 p, i64 covariate_count, i64 is_weighted) {
  const int crew = blockIdx.x / kCrew, member = blockIdx.x % kCrew;
  const int run = member * kWarps + warp(), row = run / kRuns;
  const bool has_a_run = row < kSampleBlocks;
  const i64 start = i64(crew) * kWidth, step = i64(gridDim.x / kCrew) * kWidth;

  TileReader reader({x, p, covariates, int(covariate_count)}, start);
  for (i64 first = start; first < p;) {
    const bool is_first = first == start;
    Entries sums[kSpan] = {};
    for (int tile = 0; tile < kTilesInASum && first < p; ++tile, first += step) {
      const i64 variable = first + reader.column;
      reader.standardize(first, first + step, is_weighted && variable < p ? roots[variable] : 1);
      if (has_a_run) add_tile(sums, row, row + run % kRuns * kSpan);
    }
    if (has_a_run)
      flush(sums, parts + (i64(crew) * kSampleBlocks * kRuns + run) * kSpan * 256, is_first);
  }
  if (member == 0) reader.report(counts + crew * kCounts * kWidth);
}
