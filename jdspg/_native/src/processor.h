// What depends on the processor: its vector instructions and its floating-point mode.
#pragma once

#include <cstdint>
#include <type_traits>

#ifdef __x86_64__
#include <immintrin.h>
#endif

namespace jdspg {

// `vectorized(work)` runs `work` with the widest instructions that this processor has. Everything
// that `work` calls is compiled into it, once for each instruction set. It may take their `Width`.
template <int Bytes>
struct Width {};

// GCC's `flatten` reaches down through all calls, and Clang's only through one, so each step has
// it.
template <int Bytes, class Work>
[[gnu::always_inline, gnu::flatten]] inline auto run_at_width(Work& work) {
  if constexpr (std::is_invocable_v<Work&>) {
    return work();
  } else {
    return work(Width<Bytes>{});
  }
}

#ifdef __x86_64__

template <class Work>
[[gnu::target("avx512f,avx512vl,avx512dq,avx512bw,avx2,fma"),
  gnu::flatten]] auto with_avx512(Work work) {
  return run_at_width<64>(work);
}

template <class Work>
[[gnu::target("avx2,fma"), gnu::flatten]] auto with_avx2(Work work) {
  return run_at_width<32>(work);
}

enum class Instructions { baseline, avx2, avx512 };

// The widest available, or narrower ones that the environment asks for in JDSPG_INSTRUCTIONS.
Instructions choose_instructions();

template <class Work>
auto vectorized(Work work) {
  static const Instructions chosen = choose_instructions();
  if (chosen == Instructions::avx512) return with_avx512(work);
  return chosen == Instructions::avx2 ? with_avx2(work) : run_at_width<16>(work);
}

#else

template <class Work>
auto vectorized(Work work) {
  return run_at_width<16>(work);
}

#endif

// Those that `vectorized` uses.
const char* instructions_name();

// Tells the processor that this thread is waiting in a loop.
void relax();

// While it lives, this thread takes subnormal numbers as zero, as XLA's threads do. The inverse of
// a banded matrix is full of them, and each costs a hundred cycles.
class Subnormals {
 public:
  explicit Subnormals(bool flush);
  ~Subnormals();
  Subnormals(const Subnormals&) = delete;

 private:
  std::uint64_t saved_;
};

}  // namespace jdspg
