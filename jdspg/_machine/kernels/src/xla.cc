#include "xla.h"

#include <exception>
#include <string>
#include <utility>
#include <vector>

#include "call.h"
#include "xla/ffi/api/ffi.h"

namespace jdspg {
namespace {

namespace ffi = xla::ffi;

Buffer view(const ffi::AnyBuffer& buffer) {
  const ffi::DataType held = buffer.element_type();
  const Type type = held == ffi::F64    ? Type::float64
                    : held == ffi::F32  ? Type::float32
                    : held == ffi::S32  ? Type::int32
                    : held == ffi::PRED ? Type::boolean
                                        : Type::other;
  const auto shape = buffer.dimensions();
  return {buffer.untyped_data(), type, {shape.begin(), shape.size()}};
}

ffi::Error execute(std::string_view kernel, ffi::RemainingArgs inputs, ffi::RemainingRets outputs) {
  try {
    Call call;
    call.inputs.reserve(inputs.size());
    call.outputs.reserve(outputs.size());
    for (std::size_t k = 0; k < inputs.size(); ++k)
      call.inputs.push_back(view(inputs.get<ffi::AnyBuffer>(k).value()));
    for (std::size_t k = 0; k < outputs.size(); ++k)
      call.outputs.push_back(view(*outputs.get<ffi::AnyBuffer>(k).value()));
    run(kernel, call);
    return ffi::Error::Success();
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted, "jdspg ran out of memory"};
  } catch (const std::exception& error) {
    return ffi::Error::Internal("jdspg's kernel " + std::string(kernel) + ": " + error.what());
  }
}

XLA_FFI_DEFINE_HANDLER(
    handler, execute,
    ffi::Ffi::Bind().Attr<std::string_view>("kernel").RemainingArgs().RemainingRets());

// Never destroyed, as XLA's threads may outlive the static objects.
Host& host = *new Host;

ffi::Error pass_on(std::string_view task, ffi::RemainingArgs inputs, ffi::RemainingRets outputs) {
  std::vector<std::span<char>> memory;
  const auto add = [&](const ffi::AnyBuffer& buffer) {
    memory.emplace_back(static_cast<char*>(buffer.untyped_data()), buffer.size_bytes());
  };
  for (std::size_t k = 0; k < inputs.size(); ++k) add(inputs.get<ffi::AnyBuffer>(k).value());
  for (std::size_t k = 0; k < outputs.size(); ++k) add(*outputs.get<ffi::AnyBuffer>(k).value());
  const std::string error = host(task, memory);
  return error.empty() ? ffi::Error::Success() : ffi::Error::Internal("jdspg: " + error);
}

XLA_FFI_DEFINE_HANDLER(
    host_handler, pass_on,
    ffi::Ffi::Bind().Attr<std::string_view>("task").RemainingArgs().RemainingRets());

}  // namespace

void* xla_handler() { return reinterpret_cast<void*>(handler); }

void* xla_handler_for(Host given) {
  host = std::move(given);
  return reinterpret_cast<void*>(host_handler);
}

}  // namespace jdspg
