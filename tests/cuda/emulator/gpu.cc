// A GPU and its driver on one CPU thread, so that the tests run the kernels' own source.
//
// Each GPU thread is a fibre. A warp runs alone until it meets a barrier, and the warps take their
// turns in rising or in falling order, so a missing barrier changes the answer. Shared memory
// starts as NaN. "Machine code" is the path of a shared library that holds the kernel, built for
// the CPU.
#include <dlfcn.h>
#include <ucontext.h>

#include <cassert>
#include <cfenv>
#include <cstdlib>
#include <map>
#include <mutex>
#include <string>
#include <vector>

#include "instructions.cuh"

Dimension threadIdx, blockIdx, gridDim;
Fragment* shared_memory;

// The tests set these.
extern "C" {
int runs_backwards = 0, card_cores = 1, card_shared_bytes = 64 << 10, launches = 0;
}

namespace {

using Entry = void (*)(void** parameters);
using Context = void* [5];  // of __builtin_setjmp, which makes no system call

// What a fibre has stopped for. Its warp does the first four together.
enum class Stop { kShuffle, kMma, kLoad, kTransposedLoad, kBarrier, kEnd };

struct Fibre {
  Context context;
  Stop stop;
  Fragment a;
  unsigned b[2];
  float* c;
  const Half* row;
  float given, received;
  int distance;
};

constexpr int kMostThreads = 1024, kStackBytes = 1 << 17, kUsualSharedBytes = 48 << 10;
Fibre fibres[kMostThreads];
Context scheduler;
Entry entry;
void** entry_parameters;
size_t shared_size;
std::map<void*, unsigned> allowed_shared_bytes;

Fibre& current() { return fibres[threadIdx.x]; }

// The compiler must not see into these, or it would take the jump back to be impossible.
[[gnu::noipa]] void jump_to(Context to) { __builtin_longjmp(to, 1); }
[[gnu::noipa]] void enter(const ucontext_t& start) { setcontext(&start); }

[[gnu::noipa]] void switch_between(Context from, Context to) {
  if (!__builtin_setjmp(from)) jump_to(to);
}

void stop_for(Stop stop) {
  current().stop = stop;
  switch_between(current().context, scheduler);
}

void fibre_main() {
  for (;;) {
    stop_for(Stop::kEnd);
    entry(entry_parameters);
  }
}

[[gnu::noipa]] void start_fibre() {
  ucontext_t start;
  getcontext(&start);
  start.uc_link = nullptr;
  start.uc_stack.ss_sp = std::malloc(kStackBytes);
  start.uc_stack.ss_size = kStackBytes - threadIdx.x % 64 * 320;  // so that they share no cache set
  makecontext(&start, fibre_main, 0);
  if (!__builtin_setjmp(scheduler)) enter(start);
}

float half_of(unsigned both, int which) { return same_bits<_Float16>(Half(both >> 16 * which)); }

// A value rounded towards zero, to so many bits after its first.
double truncated(double value, int bits) {
  return same_bits<double>(same_bits<i64>(value) & -(1LL << (52 - bits)));
}

// The layouts are those of the PTX manual. The sums are as bad as published models of an A100:
// eight exact products at a time are cut to 25 bits of the largest, and their total to float32.
void multiply(Fibre* lanes) {
  double a[16][16], b[16][8], c[16][8];
  for (int lane = 0; lane < 32; ++lane) {
    for (int e = 0; e < 2; ++e) {
      const int outer = lane / 4, inner = lane % 4 * 2 + e;
      for (int i = 0; i < 4; ++i) {
        a[outer + i % 2 * 8][inner + i / 2 * 8] = half_of(lanes[lane].a.quarter[i], e);
      }
      for (int i = 0; i < 2; ++i) {
        b[inner + 8 * i][outer] = half_of(lanes[lane].b[i], e);
        c[outer + 8 * i][inner] = lanes[lane].c[2 * i + e];
      }
    }
  }
  for (int i = 0; i < 16; ++i) {
    for (int first = 0; first < 16; first += 8) {
      double grain[8], inverse[8];
      for (int j = 0; j < 8; ++j) grain[j] = fabs(c[i][j]) + 1e-200;
      for (int k = first; k < first + 8; ++k) {
        for (int j = 0; j < 8; ++j) grain[j] = max(grain[j], fabs(a[i][k] * b[k][j]));
      }
      for (int j = 0; j < 8; ++j) {
        grain[j] = truncated(grain[j], 0) * 0x1p-24;
        inverse[j] = 1 / grain[j];
        c[i][j] = trunc(c[i][j] * inverse[j]);
      }
      for (int k = first; k < first + 8; ++k) {
        for (int j = 0; j < 8; ++j) c[i][j] += trunc(a[i][k] * b[k][j] * inverse[j]);
      }
      for (int j = 0; j < 8; ++j) c[i][j] = truncated(c[i][j] * grain[j], 23);
    }
    for (int j = 0; j < 8; ++j) lanes[i % 8 * 4 + j / 2].c[i / 8 * 2 + j % 2] = c[i][j];
  }
}

void load(Fibre* lanes, bool is_transposed) {
  for (int lane = 0; lane < 32; ++lane) {
    for (int i = 0; i < 4; ++i) {
      const Fibre* rows = lanes + 8 * i;
      const int outer = lane / 4, inner = lane % 4 * 2;
      const unsigned first = is_transposed ? rows[inner].row[outer] : rows[outer].row[inner];
      const unsigned next = is_transposed ? rows[inner + 1].row[outer] : rows[outer].row[inner + 1];
      lanes[lane].a.quarter[i] = first | next << 16;
    }
  }
}

int in_turn(int i, int count) { return runs_backwards ? count - 1 - i : i; }

// Runs a warp up to a barrier or to its end, and says which.
Stop run_warp(int warp) {
  for (Fibre* lanes = fibres + 32 * warp;;) {
    for (int lane = 0; lane < 32; ++lane) {
      threadIdx.x = 32 * warp + in_turn(lane, 32);
      switch_between(scheduler, current().context);
    }
    const Stop stop = lanes[0].stop;
    for (int lane = 0; lane < 32; ++lane) assert(lanes[lane].stop == stop && "a warp has diverged");
    if (stop == Stop::kBarrier || stop == Stop::kEnd) return stop;
    if (stop == Stop::kMma) {
      multiply(lanes);
    } else if (stop == Stop::kShuffle) {
      for (int i = 0; i < 32; ++i) lanes[i].received = lanes[i ^ lanes[i].distance].given;
    } else {
      load(lanes, stop == Stop::kTransposedLoad);
    }
  }
}

void run_block(int warps) {
  std::memset(shared_memory, 0xff, shared_size);
  for (int ended = 0; !ended;) {
    for (int warp = 0; warp < warps; ++warp) ended += run_warp(in_turn(warp, warps)) == Stop::kEnd;
    assert((ended == 0 || ended == warps) && "some warps missed a barrier");
  }
}

}  // namespace

void __syncthreads() { stop_for(Stop::kBarrier); }

float __shfl_xor_sync(unsigned, float value, int distance) {
  current().given = value;
  current().distance = distance;
  stop_for(Stop::kShuffle);
  return current().received;
}

void mma(float (&c)[4], const Fragment& a, unsigned b_top, unsigned b_bottom) {
  Fibre& fibre = current();
  fibre.a = a, fibre.b[0] = b_top, fibre.b[1] = b_bottom, fibre.c = c;
  stop_for(Stop::kMma);
}

Fragment load_quarters(const Half* row, bool is_transposed) {
  const size_t offset = reinterpret_cast<const char*>(row) - reinterpret_cast<char*>(shared_memory);
  assert(offset % 16 == 0 && offset + 16 <= shared_size);
  current().row = row;
  stop_for(is_transposed ? Stop::kTransposedLoad : Stop::kLoad);
  return current().a;
}

unsigned pack_halves(float a, float b) {
  return same_bits<Half>(_Float16(a)) | unsigned{same_bits<Half>(_Float16(b))} << 16;
}

Pair unpack_halves(unsigned both) { return {half_of(both, 0), half_of(both, 1)}; }

// The driver. Every failure is CUDA_ERROR_INVALID_VALUE.
extern "C" {

int cuGetErrorName(int, const char** name) {
  *name = "CUDA_ERROR_INVALID_VALUE";
  return 0;
}

int cuDeviceGet(int* device, int ordinal) {
  *device = ordinal;
  return 0;
}

int cuDeviceGetAttribute(int* value, int attribute, int) {
  const std::map<int, int> known = {{16, card_cores}, {75, 7}, {76, 5}, {97, card_shared_bytes}};
  if (!known.count(attribute)) return 1;
  *value = known.at(attribute);
  return 0;
}

int cuLibraryLoadData(void** library, const char* path, void*, void*, unsigned, void*, void*,
                      unsigned) {
  *library = dlopen(path, RTLD_NOW);
  return !*library;
}

int cuLibraryGetKernel(void** kernel, void* library, const char* name) {
  *kernel = dlsym(library, ("emulated_" + std::string(name)).c_str());
  return !*kernel;
}

int cuKernelSetAttribute(int attribute, int bytes, void* kernel, int) {
  if (attribute != 8 || bytes > card_shared_bytes) return 1;
  allowed_shared_bytes[kernel] = bytes;
  return 0;
}

int cuLaunchKernel(void* kernel, unsigned blocks, unsigned, unsigned, unsigned threads, unsigned,
                   unsigned, unsigned shared_bytes, void*, void** parameters, void**) {
  static std::mutex one_at_a_time;
  static unsigned started = 0;
  const std::lock_guard lock(one_at_a_time);
  if (!blocks || threads > kMostThreads) return 1;
  if (shared_bytes > max<unsigned>(kUsualSharedBytes, allowed_shared_bytes[kernel])) return 1;

  std::fenv_t callers;
  std::fegetenv(&callers);
  std::fesetenv(FE_DFL_ENV);  // XLA's threads flush denormals, and a GPU does not
  for (; started < threads; ++started) {
    threadIdx.x = started;
    start_fibre();
  }
  entry = reinterpret_cast<Entry>(kernel);
  entry_parameters = parameters;
  shared_size = shared_bytes;
  shared_memory = static_cast<Fragment*>(std::aligned_alloc(16, shared_bytes));
  gridDim.x = blocks;
  for (unsigned block = 0; block < blocks; ++block) {
    blockIdx.x = in_turn(block, blocks);
    run_block(threads / 32);
  }
  std::free(shared_memory);
  std::fesetenv(&callers);
  ++launches;
  return 0;
}

}  // extern "C"
