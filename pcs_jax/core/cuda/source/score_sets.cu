// The second pass against many small sets of responses, such as permutations, once `score` has
// found the variables' lengths.
//
// A block of the matrix holds the same response of 16 different sets. So no product is wasted on
// padding however few responses a set has, and each statistic stays within one lane.
#include "statistic.cuh"

namespace {

// The statistics of the team's variables against 16 sets, as the entries of a product.
PCS_DEVICE void find(Entries (&rho)[kAcross], const Fragment* matrix, int set_block, int q) {
  Statistic statistics[kAcross][8];
  for (int response = 0; response < q; ++response) {
    Entries h[1][kAcross] = {};
    multiply(h, matrix, {set_block * q + response});
    PCS_UNROLL
    for (int i = 0; i < 8 * kAcross; ++i) statistics[i / 8][i % 8].add(h[0][i / 8].at[i % 8]);
  }
  PCS_UNROLL
  for (int i = 0; i < 8 * kAcross; ++i) rho[i / 8].at[i % 8] = statistics[i / 8][i % 8].value();
}

// Raises the peaks of 16 sets to the largest of the warp's scores.
PCS_DEVICE void raise_peaks(float* peaks, const Entries (&rho)[kAcross]) {
  PCS_UNROLL
  for (int column = 0; column < 4; ++column) {
    const int e = column / 2 * 4 + column % 2;  // and e + 2 is in the lane's other row
    float peak = 0;
    PCS_UNROLL
    for (int a = 0; a < kAcross; ++a) peak = fmaxf(peak, fmaxf(rho[a].at[e], rho[a].at[e + 2]));
    PCS_UNROLL
    for (int distance = 4; distance < 32; distance *= 2) {
      peak = fmaxf(peak, __shfl_xor_sync(~0u, peak, distance));
    }
    // Floats that are not negative are in the order of their bits.
    unsigned* bits = reinterpret_cast<unsigned*>(peaks + column_of(e));
    if (lane() < 4) atomicMax(bits, __float_as_uint(peak));
  }
}

}  // namespace

// matrix: (set_blocks, q) blocks of targets
// scales: (p,), what a product of 1 stands for, over the variable's length
// out:    (16 set_blocks, p) scores if `keeps_scores`; or else (thread blocks, 16 set_blocks) peaks
PCS_KERNEL score_sets(const Stored* x, const Four* covariates, const Fragment* matrix,
                      const float* scales, float* out, i64 p, i64 covariate_count, i64 set_blocks,
                      i64 q, i64 keeps_scores) {
  float* peaks = out + (keeps_scores ? 0 : blockIdx.x * 16 * set_blocks);
  if (!keeps_scores) {
    for (int set = threadIdx.x; set < 16 * set_blocks; set += 32 * kWarps) peaks[set] = 0;
  }
  const i64 start = i64(blockIdx.x) * kWidth, step = i64(gridDim.x) * kWidth;
  TileReader reader({x, p, covariates, int(covariate_count)}, start);
  for (i64 first = start; first < p; first += step) {
    reader.standardize(first, first + step, 1);
    for (int block = place_in_team(); block < set_blocks; block += kTeamSize) {
      Entries rho[kAcross];
      find(rho, matrix, block, q);
      PCS_UNROLL
      for (int i = 0; i < 8 * kAcross; ++i) {
        const int a = i / 8, e = i % 8;
        const i64 variable = first + 16 * (first_variable_block() + a) + row_of(e);
        if (variable < p) rho[a].at[e] *= scales[variable];
        if (variable < p && keeps_scores)
          out[(16 * block + column_of(e)) * p + variable] = rho[a].at[e];
      }
      if (!keeps_scores) raise_peaks(peaks + 16 * block, rho);
    }
  }
}
