// Products that skip the zeros of one factor. They take a third off the linear solve of a
// derivative at n = 1,000, even where a third of the entries of X are not zero.
#pragma once

#include "matrix.h"

namespace jdspg {

// V = X V X, in the lower triangle of V; X must hold both triangles. Returns false, with V
// unchanged, if the BLAS's full product would be faster.
template <class T>
bool sandwich_if_sparse(View<T> X, View<T> V);

}  // namespace jdspg
