/* Sparse L D L^T with dense blocks, pivoting inside the blocks of D alone.

   Column j of L has the block rows rows[start[j] .. start[j + 1]), in increasing order. Each block is
   stored by columns. Only the first `eliminated` columns are factored: the others are left holding
   the Schur complement. Blocks are padded to B x B until `compact` closes them up for the solves.
   The caller defines B, UNIFORM if no block is smaller, and the width W of a vector. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define FOR(i, n) for (int64_t i = 0; i < (n); i++)
#define UNROLLED(i, n) _Pragma("GCC unroll 16") FOR(i, n)
#define SIZE(j) (UNIFORM ? B : f->sizes[j])
typedef double block[B][B];

typedef struct {
  int64_t size, eliminated;
  const int64_t *start;
  const int32_t *rows, *sizes;
  const int32_t (*places)[B]; /* of each block's entries in the matrix and its vectors */
  block *diagonal, *lower;
} factor;

static int32_t root(int32_t *group, int32_t i) {
  while (group[i] != i) i = group[i] = group[group[i]];
  return i;
}

/* A pressure has no pivot of its own, so it joins a facet's block. In the order of elimination, each
   facet that first connects two groups of cells takes the pressure that one of them has left. Cell
   number `cells` is the outside, which has none. `host` is the facet for each cell, if any. */
void choose_hosts(int64_t facets, int64_t cells, const int32_t (*beside)[2], int32_t *group,
                  int32_t *members, int32_t *host) {
  FOR(c, cells + 1) group[c] = c, members[c] = c < cells;
  FOR(facet, facets) {
    const int32_t a = root(group, beside[facet][0]), b = root(group, beside[facet][1]);
    if (a == b) continue;
    /* The older a pressure, the more columns of L its host must join. */
    const int32_t taken = members[a] > members[b] ? a : b, left = a + b - taken;
    host[taken] = facet;
    group[taken] = left;
    if (left < cells) members[left] += members[taken];
  }
}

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

/* Copies in the eliminated columns, from a matrix whose column numbers are block * B + offset. */
void fill(const factor *f, const int64_t *row_start, const int32_t *columns, const double *values) {
  memset(f->diagonal, 0, f->size * sizeof(block));
  memset(f->lower, 0, f->start[f->size] * sizeof(block));
  FOR(j, f->eliminated) FOR(m, B) {
    if (m >= SIZE(j)) {
      f->diagonal[j][m][m] = 1;
      continue;
    }
    int64_t p = f->start[j];
    for (int64_t n = row_start[f->places[j][m]]; n < row_start[f->places[j][m] + 1]; n++) {
      const int32_t i = columns[n] / B, offset = columns[n] % B;
      if (i == j) f->diagonal[j][m][offset] = values[n];
      if (i <= j) continue;
      while (f->rows[p] < i) p++;
      while (f->rows[p] > i) p--;
      f->lower[p][m][offset] = values[n];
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

/* A column of a block is read as V whole vectors, which may reach into whatever follows it. */
#define V ((B + W - 1) / W)
typedef double vector __attribute__((vector_size(8 * W), aligned(8)));
typedef vector column[V];
#define AT(entries, v) (((const vector *)(entries))[v])
#define ENTRY(x, m) (x)[(m) / W][(m) % W]

/* target -= x y^T */
static inline void subtract_product(block target, const block x, const block y) {
  FOR(n, B) {
    union { column vectors; double entries[V * W]; } sum = {{{0}}};
    UNROLLED(m, B) UNROLLED(v, V) sum.vectors[v] += y[m][n] * AT(x[m], v);
    FOR(i, B) target[n][i] -= sum.entries[i];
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

/* Takes the padding out of the eliminated columns, and returns how many numbers are left. */
int64_t compact(const factor *f) {
  if (UNIFORM) return f->start[f->eliminated] * B * B;
  double *end = (double *)f->lower;
  FOR(j, f->eliminated) for (int64_t p = f->start[j]; p < f->start[j + 1]; p++) {
    const int height = SIZE(f->rows[p]);
    FOR(m, SIZE(j)) memmove(end, f->lower[p][m], height * sizeof(double)), end += height;
  }
  return end - (double *)f->lower;
}

/* The solves wait on memory, and the hardware does not prefetch across pages. */
static inline void prefetch(const double *entries, int direction) {
  UNROLLED(line, (B * B + 7) / 8) __builtin_prefetch(entries + direction * 512 + 8 * line);
}

/* x = D^-1 L^-1 in. Past the size of its block, a column of x gathers rubbish. */
void forward(const factor *f, const double *in, column *restrict x) {
  const double *entries = (const double *)f->lower;
  memset(x, 0, f->size * sizeof(column));
  FOR(j, f->eliminated) {
    const int width = SIZE(j);
    double known[B];
    UNROLLED(m, B) known[m] = m < width ? ENTRY(x[j], m) + in[f->places[j][m]] : 0;
    FOR(v, V) {
      vector sum = {0};
      UNROLLED(m, B) sum += known[m] * AT(f->diagonal[j][m], v);
      x[j][v] = sum;
    }
    for (int64_t p = f->start[j]; p < f->start[j + 1]; p++) {
      const int32_t i = f->rows[p], height = SIZE(i);
      prefetch(entries, 1);
      UNROLLED(v, V) {
        vector update = x[i][v];
        UNROLLED(m, B) update -= known[m] * AT(entries + m * height, v);
        x[i][v] = update;
      }
      entries += height * width;
    }
  }
}

/* x = L^-T x, with zeros for the rubbish, as the blocks that are not eliminated must have too.
   The others go to `out`. `stored` is what `compact` returned. */
void backward(const factor *f, int64_t stored, column *restrict x, double *out) {
  const double *entries = (const double *)f->lower + stored;
  for (int64_t j = f->eliminated - 1; j >= 0; j--) {
    const int width = SIZE(j);
    vector sums[B] = {{0}};
    for (int64_t p = f->start[j + 1] - 1; p >= f->start[j]; p--) {
      const int32_t i = f->rows[p], height = SIZE(i);
      entries -= height * width;
      prefetch(entries, -1);
      UNROLLED(v, V) {
        const vector known = x[i][v];
        UNROLLED(m, B) sums[m] += known * AT(entries + m * height, v);
      }
    }
    column solution = {{0}};
    UNROLLED(m, B) if (m < width) {
      double sum = 0;
      UNROLLED(l, W) sum += sums[m][l];
      out[f->places[j][m]] = ENTRY(solution, m) = ENTRY(x[j], m) - sum;
    }
    UNROLLED(v, V) x[j][v] = solution[v];
  }
}
