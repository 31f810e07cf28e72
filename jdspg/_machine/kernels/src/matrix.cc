#include "matrix.h"

#include <sys/mman.h>

#include <new>

namespace jdspg {

void* allocate(Index bytes) {
  // Faulting in small pages can cost as much as the arithmetic on them, so ask for large ones.
  constexpr Index large_page = 1 << 21;
  const Index alignment = bytes >= large_page ? large_page : cache_line;
  const Index size = round_up(std::max<Index>(bytes, 1), alignment);
  void* memory = std::aligned_alloc(alignment, size);
  if (!memory) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
  if (alignment == large_page) madvise(memory, size, MADV_HUGEPAGE);
#endif
  return memory;
}

}  // namespace jdspg
