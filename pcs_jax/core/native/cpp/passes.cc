// The entry points. This file is compiled once for each vector width, into a library of its own.
#include <new>

#include "calls.h"
#include "gram.h"
#include "incomplete.h"

namespace {

template <class Job>
using Pass = void(const pcs::Block&, const Job&, pcs::Counts&);

template <class Job>
bool run(Pass<Job>* narrow, Pass<Job>* wide, const pcs::Block& block, const Job& job,
         pcs::Counts& counts) {
  try {
    (block.working == pcs::Type::f32 ? narrow : wide)(block, job, counts);
    return true;
  } catch (const std::bad_alloc&) {
    return false;
  }
}

}  // namespace

PCS_EXPORT bool pcs_gram(const pcs::Block* block, const pcs::GramJob* job, pcs::Counts* counts) {
  return run(pcs::gram<float>, pcs::gram<double>, *block, *job, *counts);
}

PCS_EXPORT bool pcs_score(const pcs::Block* block, const pcs::ScoreJob* job, pcs::Counts* counts) {
  return run(pcs::score<float>, pcs::score<double>, *block, *job, *counts);
}

PCS_EXPORT bool pcs_score_incomplete(const pcs::Block* block, const pcs::IncompleteJob* job,
                                     pcs::Counts* counts) {
  return run(pcs::score_incomplete<float>, pcs::score_incomplete<double>, *block, *job, *counts);
}

PCS_EXPORT bool pcs_project(const pcs::Block* block, const pcs::ProjectJob* job,
                            pcs::Counts* counts) {
  return run(pcs::project<float>, pcs::project<double>, *block, *job, *counts);
}

PCS_EXPORT bool pcs_multiply_calls(const pcs::CallsJob* job) try {
  pcs::CallMultiplier(*job).run();
  return true;
} catch (const std::bad_alloc&) {
  return false;
}

PCS_EXPORT pcs::CoarseTargets* pcs_coarsen(const float* targets, int64_t rows, int64_t n,
                                           bool whitened, bool with_vnni) try {
  if (!pcs::kHasFilter) return nullptr;
  return new pcs::CoarseTargets(targets, rows, n, whitened, with_vnni && pcs::has_vnni());
} catch (const std::bad_alloc&) {
  return nullptr;
}

PCS_EXPORT void pcs_free_coarse(pcs::CoarseTargets* coarse) { delete coarse; }

PCS_EXPORT int pcs_interface_version() { return pcs::kInterfaceVersion; }

// The widest vector, in bits, that both the processor and the system support. Ask the portable
// library: the others may not even load.
PCS_EXPORT int pcs_vector_bits() {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
      __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")) {
    return 512;
  }
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 256;
#endif
  return 128;
}
