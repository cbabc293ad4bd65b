// Runs the three passes on a block from standard input, where no Python can load the library.
// test_builds.py writes the input and reads the output.
#include <cstdio>
#include <cstdlib>
#include <vector>

#include "interface.h"

namespace {

template <class T>
std::vector<T> receive() {
  int64_t bytes = 0;
  if (std::fread(&bytes, sizeof bytes, 1, stdin) != 1) std::abort();
  std::vector<T> values(bytes / sizeof(T));
  if (std::fread(values.data(), sizeof(T), values.size(), stdin) != values.size()) std::abort();
  return values;
}

template <class T>
void run(pcs::Block block, int64_t sets, int64_t delta) {
  const auto x = receive<char>();
  const auto covariates = receive<T>(), gamma = receive<T>(), factor = receive<T>(),
             targets = receive<T>();
  const int64_t n = block.n, p = block.p, q = targets.size() / sets / n;
  block.x = x.data();
  block.covariates = covariates.data();

  std::vector<T> lower(n * n), rho(p), norm(p), peaks(sets), products(q * p);
  const pcs::GramJob gram{gamma.empty() ? nullptr : gamma.data(), lower.data()};
  const pcs::ScoreJob score{factor.data(),
                            int64_t(factor.size()) / n,
                            targets.data(),
                            sets,
                            q,
                            delta,
                            rho.data(),
                            1,
                            p,
                            norm.data(),
                            peaks.data(),
                            nullptr};
  const pcs::ProjectJob project{targets.data(), q, products.data()};
  pcs::Counts counts{};
  pcs_gram(&block, &gram, &counts);
  pcs_score(&block, &score, &counts);
  pcs_project(&block, &project, &counts);
  for (const auto& out : {lower, rho, norm, peaks, products}) {
    std::fwrite(out.data(), sizeof(T), out.size(), stdout);
  }
}

}  // namespace

int main() {
  const pcs::Block block = receive<pcs::Block>()[0];
  const auto sizes = receive<int64_t>();
  (block.working == pcs::Type::f32 ? run<float> : run<double>)(block, sizes[0], sizes[1]);
}
