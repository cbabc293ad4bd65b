// The passes as XLA custom calls, over a whole row-major array and on XLA's own threads.
#include <algorithm>
#include <atomic>
#include <cfenv>
#include <condition_variable>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <vector>

#include "interface.h"
#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;

namespace pcs {
namespace {

std::optional<Type> type_of(ffi::DataType type) {
  switch (type) {
    case ffi::F32: return Type::f32;
    case ffi::F64: return Type::f64;
    case ffi::S8: return Type::i8;
    case ffi::U8: return Type::u8;
    case ffi::S16: return Type::i16;
    case ffi::U16: return Type::u16;
    case ffi::S32: return Type::i32;
    case ffi::S64: return Type::i64;
    default: return std::nullopt;
  }
}

// Where a buffer's values are. Tasks keep this and never the buffer itself, which points into a
// call frame that XLA reuses as soon as the handler returns.
struct Values {
  explicit Values(ffi::AnyBuffer buffer)
      : data(buffer.element_count() ? static_cast<char*>(buffer.untyped_data()) : nullptr),
        size(ffi::ByteWidth(buffer.element_type())),
        type(type_of(buffer.element_type()).value()) {}

  // An empty buffer stands for an operand that was not given.
  void* at(int64_t index) const { return data ? data + index * size : nullptr; }

  char* data;
  int64_t size;
  Type type;
};

// The columns of x in blocks. Their width depends on the shape alone, and so does the rounding.
class Blocks {
 public:
  Blocks(ffi::AnyBuffer x, ffi::AnyBuffer covariates, ffi::AnyBuffer root, double rounding)
      : x_(x) {
    whole_.stored = x_.type;
    whole_.working = Values(covariates).type;
    whole_.n = x.dimensions()[0];
    whole_.p = whole_.row_stride = x.dimensions()[1];
    whole_.column_stride = 1;
    whole_.rounding = rounding;
    whole_.covariates = Values(covariates).data;
    whole_.covariate_count = covariates.dimensions()[0];
    whole_.root = Values(root).data;
    // A block much narrower than n would spend its time on its n x n sum.
    const int64_t wanted = std::max(whole_.p / kWantedBlocks, 2 * whole_.n);
    width_ = std::clamp(wanted, kNarrowest, kWidest) / kTile * kTile;
  }

  int64_t count() const { return (whole_.p + width_ - 1) / width_; }
  int64_t first(int64_t index) const { return index * width_; }

  Block operator[](int64_t index) const {
    Block block = whole_;
    block.x = x_.at(first(index));
    block.p = std::min(width_, whole_.p - first(index));
    return block;
  }

 private:
  static constexpr int64_t kWantedBlocks = 64;  // so that many cores have work
  static constexpr int64_t kTile = 512;         // the widest that a pass uses
  static constexpr int64_t kNarrowest = 1024;   // that is worth handing to a thread
  static constexpr int64_t kWidest = 32768;     // that float32 sums accurately

  Values x_;
  Block whole_{};
  int64_t width_;
};

// XLA's threads take denormal numbers for zero, and those are part of any data near 1e-37.
class KeepDenormals {
 public:
  KeepDenormals() {
    std::fegetenv(&before_);
    std::fesetenv(FE_DFL_ENV);
  }
  ~KeepDenormals() { std::fesetenv(&before_); }

 private:
  std::fenv_t before_;
};

// Computes one block, and returns what adds its result to the totals; or nothing, without memory.
using Merge = std::function<void()>;
using Task = std::function<Merge(int64_t index)>;

// Runs the tasks on the pool, and their merges in order. A thread waits only for tasks that have
// already started, so this cannot deadlock however few threads the pool has free.
ffi::Future run_in_order(ffi::ThreadPool& pool, int64_t count, Task task) {
  struct Progress {
    std::atomic<int64_t> started = 0;
    int64_t merged = 0;
    std::mutex mutex;
    std::condition_variable turn;
  };
  const auto progress = std::make_shared<Progress>();
  const int64_t threads = std::clamp<int64_t>(pool.num_threads(), 1, count);
  ffi::CountDownPromise finished(threads);
  ffi::Future future(finished);
  for (int64_t thread = 0; thread < threads; ++thread) {
    pool.Schedule([=]() mutable {
      ffi::Error status = ffi::Error::Success();
      const KeepDenormals denormals;
      for (int64_t index; (index = progress->started++) < count;) {
        const Merge merge = task(index);
        std::unique_lock lock(progress->mutex);
        progress->turn.wait(lock, [&] { return progress->merged == index; });
        if (merge) {
          merge();
        } else {
          status = {ffi::ErrorCode::kResourceExhausted, "pcs_jax ran out of memory"};
        }
        ++progress->merged;
        progress->turn.notify_all();
      }
      finished.CountDown(status);
    });
  }
  return future;
}

template <class T>
Merge gram_of_block(const Block& block, const void* gamma, double* sum, Counts* total) {
  const std::shared_ptr<T[]> matrix(new (std::nothrow) T[block.n * block.n]);
  const GramJob job{gamma, matrix.get()};
  Counts counts{};
  if (!matrix || !pcs_gram(&block, &job, &counts)) return nullptr;
  return [=, n = block.n] {
    *total += counts;
    for (int64_t i = 0; i < n; ++i) {
      for (int64_t j = 0; j <= i; ++j) sum[i * n + j] += matrix[i * n + j];
    }
  };
}

ffi::Future gram(ffi::ThreadPool pool, ffi::AnyBuffer x, ffi::AnyBuffer covariates,
                 ffi::AnyBuffer root, double rounding, ffi::AnyBuffer gamma,
                 ffi::ResultBufferR2<ffi::F64> lower, ffi::ResultBufferR1<ffi::S64> sums) {
  const Blocks blocks(x, covariates, root, rounding);
  const Values gammas(gamma);
  Counts* total = new (sums->typed_data()) Counts{};
  double* sum = lower->typed_data();
  std::fill_n(sum, lower->element_count(), 0.0);
  return run_in_order(pool, blocks.count(), [=](int64_t index) {
    const auto of_block = gammas.type == Type::f64 ? gram_of_block<double> : gram_of_block<float>;
    return of_block(blocks[index], gammas.at(blocks.first(index)), sum, total);
  });
}

ffi::Future score(ffi::ThreadPool pool, ffi::AnyBuffer x, ffi::AnyBuffer covariates,
                  ffi::AnyBuffer root, double rounding, ffi::AnyBuffer factor,
                  ffi::AnyBuffer targets, int64_t delta, ffi::Result<ffi::AnyBuffer> rho,
                  ffi::Result<ffi::AnyBuffer> norm, ffi::ResultBufferR1<ffi::S64> sums) {
  const Blocks blocks(x, covariates, root, rounding);
  ScoreJob whole{};
  whole.factor = factor.untyped_data();
  whole.factor_rows = factor.dimensions()[0];
  whole.targets = targets.untyped_data();
  whole.sets = whole.kept_sets = targets.dimensions()[0];
  whole.q = targets.dimensions()[1];
  whole.delta = delta;
  whole.rho_stride = x.dimensions()[1];
  const Values rhos(*rho), norms(*norm);
  Counts* total = new (sums->typed_data()) Counts{};
  return run_in_order(pool, blocks.count(), [=](int64_t index) -> Merge {
    const Block block = blocks[index];
    ScoreJob job = whole;
    job.rho = rhos.at(blocks.first(index));
    job.norm = norms.at(blocks.first(index));
    Counts counts{};
    if (!pcs_score(&block, &job, &counts)) return nullptr;
    return [total, counts] { *total += counts; };
  });
}

// The arguments that both passes begin with.
auto with_columns() {
  return ffi::Ffi::Bind()
      .Ctx<ffi::ThreadPool>()
      .Arg<ffi::AnyBuffer>()
      .Arg<ffi::AnyBuffer>()
      .Arg<ffi::AnyBuffer>()
      .Attr<double>("rounding");
}

XLA_FFI_DEFINE_HANDLER(kGram, gram,
                       with_columns()
                           .Arg<ffi::AnyBuffer>()
                           .Ret<ffi::BufferR2<ffi::F64>>()
                           .Ret<ffi::BufferR1<ffi::S64>>());

XLA_FFI_DEFINE_HANDLER(kScore, score,
                       with_columns()
                           .Arg<ffi::AnyBuffer>()
                           .Arg<ffi::AnyBuffer>()
                           .Attr<int64_t>("delta")
                           .Ret<ffi::AnyBuffer>()
                           .Ret<ffi::AnyBuffer>()
                           .Ret<ffi::BufferR1<ffi::S64>>());

}  // namespace
}  // namespace pcs

PCS_EXPORT XLA_FFI_Error* pcs_xla_gram(XLA_FFI_CallFrame* call) { return pcs::kGram(call); }
PCS_EXPORT XLA_FFI_Error* pcs_xla_score(XLA_FFI_CallFrame* call) { return pcs::kScore(call); }
