#include "processor.h"

#include <cstdlib>
#include <string_view>

namespace jdspg {
namespace {

#if defined(__x86_64__)

constexpr std::uint64_t flush_bits = 0x8040;  // flush results to zero, and read inputs as zero
std::uint64_t read_mode() { return _mm_getcsr(); }
void write_mode(std::uint64_t mode) { _mm_setcsr(static_cast<unsigned>(mode)); }

#elif defined(__aarch64__)

constexpr std::uint64_t flush_bits = 1 << 24;
std::uint64_t read_mode() {
  std::uint64_t mode;
  asm volatile("mrs %0, fpcr" : "=r"(mode));
  return mode;
}
void write_mode(std::uint64_t mode) { asm volatile("msr fpcr, %0" : : "r"(mode)); }

#else

constexpr std::uint64_t flush_bits = 0;
std::uint64_t read_mode() { return 0; }
void write_mode(std::uint64_t) {}

#endif

}  // namespace

Subnormals::Subnormals(bool flush) : saved_(read_mode()) {
  write_mode(flush ? saved_ | flush_bits : saved_ & ~flush_bits);
}

Subnormals::~Subnormals() { write_mode(saved_); }

#ifdef __x86_64__

void relax() { _mm_pause(); }

Instructions choose_instructions() {
  const char* variable = std::getenv("JDSPG_INSTRUCTIONS");
  const std::string_view wanted = variable ? variable : "";
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  const bool avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
                      __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw");
  if (!avx2 || wanted == "baseline") return Instructions::baseline;
  return !avx512 || wanted == "avx2" ? Instructions::avx2 : Instructions::avx512;
}

const char* instructions_name() {
  return vectorized([]<int Bytes>(Width<Bytes>) {
    return Bytes == 64 ? "AVX-512" : Bytes == 32 ? "AVX2" : "SSE2";
  });
}

#elif defined(__aarch64__)

void relax() { asm volatile("isb"); }
const char* instructions_name() { return "NEON"; }

#else

void relax() {}
const char* instructions_name() { return "the compiler's default"; }

#endif

}  // namespace jdspg
