// An XLA custom call that launches any CUDA kernel which Python has loaded. Python hands over the
// driver's own launch function, so this builds without CUDA.
#include <cstdint>
#include <map>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "interface.h"
#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;

namespace pcs {
namespace {

// The signature of cuLaunchKernel.
using Launch = int (*)(void* function, unsigned blocks_x, unsigned blocks_y, unsigned blocks_z,
                       unsigned threads_x, unsigned threads_y, unsigned threads_z,
                       unsigned shared_bytes, void* stream, void** parameters, void** extra);

struct Loaded {
  Launch launch;
  void* function;
};

std::mutex registry_lock;
std::map<std::string, Loaded, std::less<>> registry;

std::optional<Loaded> find(std::string_view key) {
  const std::lock_guard lock(registry_lock);
  const auto found = registry.find(key);
  return found == registry.end() ? std::nullopt : std::optional(found->second);
}

// The kernel's parameters are the operands, the results, and then the `sizes`.
ffi::Error launch(void* stream, ffi::RemainingArgs operands, ffi::RemainingRets results,
                  std::string_view key, int64_t blocks, int64_t threads, int64_t shared_bytes,
                  ffi::Span<const int64_t> sizes) {
  const std::optional<Loaded> kernel = find(key);
  if (!kernel) {
    return ffi::Error::Internal("This process has not loaded the CUDA kernel. Compile it here.");
  }
  std::vector<void*> buffers, parameters;
  for (size_t i = 0; i < operands.size(); ++i) {
    buffers.push_back(operands.get<ffi::AnyBuffer>(i)->untyped_data());
  }
  for (size_t i = 0; i < results.size(); ++i) {
    buffers.push_back(results.get<ffi::AnyBuffer>(i).value()->untyped_data());
  }
  for (void*& buffer : buffers) parameters.push_back(&buffer);
  for (const int64_t& size : sizes) parameters.push_back(const_cast<int64_t*>(&size));
  const int status = kernel->launch(kernel->function, blocks, 1, 1, threads, 1, 1, shared_bytes,
                                    stream, parameters.data(), nullptr);
  if (status) return ffi::Error::Internal("cuLaunchKernel gave error " + std::to_string(status));
  return ffi::Error::Success();
}

template <class Binding>
auto with_arguments(Binding binding) {
  return std::move(binding)
      .RemainingArgs()
      .RemainingRets()
      .template Attr<std::string_view>("key")
      .template Attr<int64_t>("blocks")
      .template Attr<int64_t>("threads")
      .template Attr<int64_t>("shared_bytes")
      .template Attr<ffi::Span<const int64_t>>("sizes");
}

XLA_FFI_DEFINE_HANDLER(kLaunch, launch,
                       with_arguments(ffi::Ffi::Bind().Ctx<ffi::PlatformStream<void*>>()));

// A CPU device has no stream. The tests launch an emulated kernel from one.
XLA_FFI_DEFINE_HANDLER(
    kLaunchFromCpu, [](auto... arguments) { return launch(nullptr, arguments...); },
    with_arguments(ffi::Ffi::Bind()));

}  // namespace
}  // namespace pcs

PCS_EXPORT void pcs_remember_kernel(const char* key, pcs::Launch launch, void* function) {
  const std::lock_guard lock(pcs::registry_lock);
  pcs::registry[key] = {launch, function};
}

PCS_EXPORT XLA_FFI_Error* pcs_xla_launch(XLA_FFI_CallFrame* call) { return pcs::kLaunch(call); }
PCS_EXPORT XLA_FFI_Error* pcs_xla_launch_from_cpu(XLA_FFI_CallFrame* call) {
  return pcs::kLaunchFromCpu(call);
}
