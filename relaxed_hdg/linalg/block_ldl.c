/* Sparse L D L^T with dense B x B blocks, pivoting inside the blocks of D alone.

   Column j of L has the block rows rows[start[j] .. start[j + 1]), in increasing order. Each block is
   stored by columns. Only the first `eliminated` columns are factored: the others are left holding
   the Schur complement. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define FOR(i, n) for (int64_t i = 0; i < (n); i++)
typedef double block[B][B];

typedef struct {
  int64_t size, eliminated;
  const int64_t *start;
  const int32_t *rows;
  block *diagonal, *lower;
} factor;

/* The pattern of L from that of the matrix, by walks up the elimination tree. Advances next[j] for
   each entry of column j, and stores the entry there unless `rows` is null. */
void find_pattern(int64_t size, const int32_t *matrix_start, const int32_t *matrix_columns,
                  int32_t *parent, int32_t *seen, int64_t *next, int32_t *rows) {
  FOR(i, size) {
    parent[i] = -1;
    seen[i] = i;
    for (int32_t p = matrix_start[i]; p < matrix_start[i + 1]; p++) {
      for (int32_t j = matrix_columns[p]; j < i && seen[j] != i; j = parent[j]) {
        if (parent[j] < 0) parent[j] = i;
        seen[j] = i;
        if (rows) rows[next[j]] = i;
        next[j]++;
      }
    }
  }
}

/* Gauss-Jordan with partial pivoting. Returns 0 for a singular block. */
static int invert(block a) {
  double work[B][2 * B];
  FOR(i, B) FOR(j, B) work[i][j] = a[i][j], work[i][B + j] = i == j;
  FOR(j, B) {
    int64_t pivot = j;
    for (int64_t i = j; i < B; i++) if (fabs(work[i][j]) > fabs(work[pivot][j])) pivot = i;
    const double scale = 1 / work[pivot][j];
    if (!isfinite(scale)) return 0;
    double row[2 * B];
    FOR(m, 2 * B) row[m] = scale * work[pivot][m], work[pivot][m] = work[j][m];
    FOR(i, B) {
      const double multiple = work[i][j];
      FOR(m, 2 * B) work[i][m] -= multiple * row[m];
    }
    memcpy(work[j], row, sizeof row);
  }
  FOR(i, B) FOR(j, B) a[i][j] = (work[i][B + j] + work[j][B + i]) / 2;
  return 1;
}

/* target -= x y^T */
static inline void subtract_product(block target, const block x, const block y) {
  FOR(column, B) {
    double sum[B] = {0};
    FOR(m, B) _Pragma("omp simd") FOR(i, B) sum[i] += x[m][i] * y[m][column];
    FOR(i, B) target[column][i] -= sum[i];
  }
}

/* In place; the diagonal is left inverted. Returns 0 if a pivot block is singular. */
int64_t factorise(const factor *f) {
  FOR(j, f->eliminated) {
    if (!invert(f->diagonal[j])) return 0;
    for (int64_t p = f->start[j]; p < f->start[j + 1]; p++) {
      const int32_t i = f->rows[p];
      block minus_l = {{0}}, l;
      subtract_product(minus_l, f->lower[p], f->diagonal[j]);
      FOR(a, B) FOR(b, B) l[a][b] = -minus_l[a][b];
      subtract_product(f->diagonal[i], f->lower[p], l);
      int64_t target = f->start[i];
      for (int64_t q = p + 1; q < f->start[j + 1]; q++) {
        while (f->rows[target] != f->rows[q]) target++;
        subtract_product(f->lower[target], f->lower[q], l);
      }
      memcpy(f->lower[p], l, sizeof l);
    }
  }
  return 1;
}

/* A column of a block is one vector, read up to W numbers long: arrays end in W spare numbers, and
   x has W for each block, of which those past B are never used. */
typedef double column __attribute__((vector_size(8 * W), aligned(8)));

/* x = D^-1 L^-1 x. Block j of the right-hand side is block order[j] of `in`. */
void forward(const factor *f, const int32_t *order, const double *in, column *restrict x) {
  memset(x, 0, f->size * sizeof(column));
  FOR(j, f->eliminated) {
    double known[B];
    FOR(m, B) known[m] = x[j][m] + in[(int64_t)order[j] * B + m];
    column sum = {0};
    _Pragma("GCC unroll 16") FOR(m, B) sum += known[m] * *(const column *)f->diagonal[j][m];
    x[j] = sum;
    for (int64_t p = f->start[j]; p < f->start[j + 1]; p++) {
      column update = x[f->rows[p]];
      FOR(line, (B * B + 7) / 8) __builtin_prefetch((const char *)f->lower[p] + 4096 + 64 * line);
      _Pragma("GCC unroll 16") FOR(m, B) update -= known[m] * *(const column *)f->lower[p][m];
      x[f->rows[p]] = update;
    }
  }
}

/* x = L^-T x, and its eliminated blocks go to `out`. */
void backward(const factor *f, const int32_t *order, column *restrict x, double *out) {
  for (int64_t j = f->eliminated - 1; j >= 0; j--) {
    column sums[B] = {{0}};
    for (int64_t p = f->start[j + 1] - 1; p >= f->start[j]; p--) {
      const column known = x[f->rows[p]];
      FOR(line, (B * B + 7) / 8) __builtin_prefetch((const char *)f->lower[p] - 4096 - 64 * line);
      _Pragma("GCC unroll 16") FOR(m, B) sums[m] += known * *(const column *)f->lower[p][m];
    }
    _Pragma("GCC unroll 16") FOR(m, B) {
      double sum = 0;
      FOR(i, B) sum += sums[m][i];
      out[(int64_t)order[j] * B + m] = x[j][m] -= sum;
    }
  }
}
