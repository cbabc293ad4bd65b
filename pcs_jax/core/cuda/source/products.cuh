// Products of 16 x 16 blocks on the tensor cores, to nearly the precision of float32.
#pragma once

#include "tile.cuh"

// A block in its two float16 parts.
struct Split {
  Fragment high, low;
};

// A lane's eight entries of a 16 x 16 product.
using Entries = Floats<8>;

PCS_DEVICE int lane() { return threadIdx.x % 32; }
PCS_DEVICE int warp() { return threadIdx.x / 32; }

// Where entry e of this lane lies. Each lane has two rows, and four columns of each.
PCS_DEVICE int row_of(int e) { return lane() / 4 + 8 * (e / 2 % 2); }
PCS_DEVICE int column_of(int e) { return 2 * (lane() % 4) + e % 2 + 8 * (e / 4); }

// A block of the tile as the left side of a product, whose quarters go down and then across.
// Its rows are the variables, or if it is transposed, the samples.
template <bool kTransposed>
PCS_DEVICE Split tile_block(int variable_block, int sample_block) {
  const int down = lane() & 8, across = lane() / 16 * 8;
  const int variable = 16 * variable_block + lane() % 8 + (kTransposed ? across : down);
  const int sample = 16 * sample_block + (kTransposed ? down : across);
  return {load_quarters<kTransposed>(&shared_tile().high[variable][sample]),
          load_quarters<kTransposed>(&shared_tile().low[variable][sample])};
}

// A block of a small matrix, which calls.py has laid out as (rows / 16, kSampleBlocks, 2, 32
// lanes).
PCS_DEVICE Split matrix_block(const Fragment* matrix, int row_block, int sample_block) {
  const Fragment* at = matrix + (i64(row_block) * kSampleBlocks + sample_block) * 64 + lane();
  return {at[0], at[32]};
}

// sums += a b', leaving out only the product of the two low parts. A tensor core truncates as it
// adds, so each of its sums starts from zero, and joins the total outside it.
PCS_DEVICE void add_product(Entries& sums, const Split& a, const Split& b) {
  PCS_UNROLL
  for (int half = 0; half < 2; ++half) {  // of b's rows
    float part[4] = {};
    mma(part, a.low, b.high.quarter[half], b.high.quarter[half + 2]);
    mma(part, a.high, b.low.quarter[half], b.low.quarter[half + 2]);
    mma(part, a.high, b.high.quarter[half], b.high.quarter[half + 2]);
    PCS_UNROLL
    for (int e = 0; e < 4; ++e) sums.at[4 * half + e] += part[e];
  }
}
