// The second pass against one set of responses: each variable's length |F z|, and its statistic of
// h = T z / |F z|. The factor F and the targets T are stacked in one small matrix.
#include "statistic.cuh"

namespace {

constexpr int kDown = 2;                 // blocks of rows that a warp multiplies at once
constexpr int kVariables = 2 * kAcross;  // of which a lane holds products

// What has been found for one variable, from some of the matrix's rows.
struct Found {
  Statistic statistic;
  float squares = 0;  // of F z

  PCS_DEVICE void merge(const Found& other) {
    PCS_UNROLL
    for (int i = 0; i < Statistic::kKept; ++i) statistic.merge(other.statistic.kept[i]);
    squares += other.squares;
  }

  // What the lane `lane() ^ distance` has found.
  PCS_DEVICE Found of_lane(int distance) const {
    Found other;
    PCS_UNROLL
    for (int i = 0; i < Statistic::kKept; ++i) {
      other.statistic.kept[i] = __shfl_xor_sync(~0u, statistic.kept[i], distance);
    }
    other.squares = __shfl_xor_sync(~0u, squares, distance);
    return other;
  }
};

struct Shared {
  SharedTile tile;
  Found by_warp[kTeamSize][kWidth];
};
static_assert(sizeof(Shared) <= kSharedBytes);

PCS_DEVICE Shared& shared() { return *reinterpret_cast<Shared*>(shared_memory); }

// Multiplies the team's variables by this warp's share of the matrix.
PCS_DEVICE void find(Found (&found)[kVariables], const Fragment* matrix, int factor_blocks,
                     int blocks) {
  for (int block = place_in_team() * kDown; block < blocks; block += kTeamSize * kDown) {
    Entries h[kDown][kAcross] = {};
    multiply(h, matrix, {block, min(block + 1, blocks - 1)});
    PCS_UNROLL
    for (int j = 0; j < kDown; ++j) {
      if (block + j < factor_blocks) {
        PCS_UNROLL
        for (int i = 0; i < 8 * kAcross; ++i) {
          const float product = h[j][i / 8].at[i % 8];
          found[i / 8 * 2 + i / 2 % 2].squares += product * product;
        }
      } else if (block + j < blocks) {
        PCS_UNROLL
        for (int i = 0; i < 8 * kAcross; ++i) {
          found[i / 8 * 2 + i / 2 % 2].statistic.add(h[j][i / 8].at[i % 8]);
        }
      }
    }
  }
}

// Merges the four lanes that share each variable, and leaves the warp's findings in shared memory.
PCS_DEVICE void publish(Found (&found)[kVariables]) {
  PCS_UNROLL
  for (int v = 0; v < kVariables; ++v) {
    found[v].merge(found[v].of_lane(1));
    found[v].merge(found[v].of_lane(2));
    const int column = 16 * first_variable_block() + 8 * v + lane() / 4;
    if (lane() % 4 == 0) shared().by_warp[place_in_team()][column] = found[v];
  }
}

}  // namespace

// matrix:    `factor_blocks` blocks of F, of which there may be none, and then the blocks of T
// unit:      what a product of 1 stands for
// rho, norm: (p,)
// counts:    (thread blocks, kCounts, kWidth)
PCS_KERNEL score(const Stored* x, const Four* covariates, const Fragment* matrix, const float* unit,
                 float* rho, float* norm, int* counts, i64 p, i64 covariate_count,
                 i64 factor_blocks, i64 blocks) {
  const i64 start = i64(blockIdx.x) * kWidth, step = i64(gridDim.x) * kWidth;
  TileReader reader({x, p, covariates, int(covariate_count)}, start);
  for (i64 first = start; first < p; first += step) {
    float length = reader.standardize(first, first + step, 1);
    Found found[kVariables];
    find(found, matrix, factor_blocks, blocks);
    publish(found);
    __syncthreads();

    const i64 variable = first + reader.column;
    if (reader.group == 0 && variable < p) {
      Found all;
      for (int w = 0; w < kTeamSize; ++w) all.merge(shared().by_warp[w][reader.column]);
      if (factor_blocks) length = sqrtf(all.squares) * *unit;
      norm[variable] = length;
      rho[variable] = length == 0 ? 0 : all.statistic.value() * *unit / length;
    }
  }
  reader.report(counts + blockIdx.x * kCounts * kWidth);
}
