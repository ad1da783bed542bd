/* A scalar's stage but for its trace solve. A small step would otherwise spend most of its time
   between Python's calls.

   The caller defines the number of SIDES, and those of modes NC in a cell and NM on a side. */
#define FOR(i, n) for (int64_t i = 0; i < (n); i++)
#define TRIANGLE (NC * (NC + 1) / 2)
#define NT (SIDES * NM)
#define TERMS (SIDES * NT) /* in the coupling: the value and each derivative, on each side */

typedef struct {
  int64_t cells, rows;
  /* In a `plain` batch the mass matrix is the volume times the identity, and the coupling is a sum
     of the tables' rows times `factors` [batch][side][term]. */
  const int64_t *plain;
  const lanes *volumes, *factors, *mass, *inverse, *extension;
  const double *table, *transposed_table;
  const int32_t (*entries)[2]; /* for each row of the trace system, its two places in `sides` */
  const double *scale;         /* likewise */
  const int32_t *sources;      /* [batch][side][lane]: the row of `sides` that has the facet's ĉ */
  double *sides;               /* [side, then the ghosts and zeros][NM] */
  lanes *unconstrained;        /* [batch][NC] */
} workspace;

static inline void combine(int64_t count, const double *weights, const double *const *arrays,
                           int64_t first, int64_t cells, lanes *out) {
  lanes sum[NC] = {0};
  int32_t rows[LANES];
  FOR(j, count) {
    const double *own = arrays[j] + first * NC;
    if (cells - first >= LANES) FOR(i, NC) sum[i] += weights[j] * stream((const lanes *)own + i);
    else FOR(i, (cells - first) * NC) sum[i / LANES][i % LANES] += weights[j] * own[i];
  }
  batch_cells(0, cells - first, rows);
  gather(NC, (const double *)sum, rows, out);
}

/* The load is the weighted sum of the arrays, of which the first `past` are times the mass matrix.
   `sides` takes the cells' reaction to it. */
void eliminate(const workspace *w, int64_t past, int64_t count, const double *weights,
               const double *const *arrays) {
  for (int64_t first = 0, b = 0; first < w->cells; first += LANES, b++) {
    lanes values[NC], load[NC], weighted[NC], terms[TERMS + PANEL], sides[NT] = {0};
    lanes *unconstrained = w->unconstrained + b * NC;
    int32_t cells[LANES];
    combine(past, weights, arrays, first, w->cells, values);
    combine(count - past, weights + past, arrays + past, first, w->cells, load);
    if (!w->plain[b]) multiply_symmetric(NC, w->mass + b * TRIANGLE, values, weighted);
    FOR(i, NC) load[i] += w->plain[b] ? w->volumes[b] * values[i] : weighted[i];
    multiply_symmetric(NC, w->inverse + b * TRIANGLE, load, unconstrained);
    if (w->plain[b]) {
      multiply(TERMS, NC, NC, w->table, unconstrained, terms);
      FOR(s, SIDES) FOR(t, SIDES) FOR(m, NM)
        sides[s * NM + m] += w->factors[(b * SIDES + s) * SIDES + t] * terms[(s * SIDES + t) * NM + m];
    } else {
      const lanes *entry = w->extension + b * NC * NT;
      FOR(i, NC) FOR(j, NT) sides[j] += stream(entry++) * load[i];
    }
    batch_cells(first, w->cells, cells);
    scatter(NT, sides, cells, w->sides);
  }
}

/* The right-hand side, once the ghosts are filled. */
void collect(const workspace *w, const double *data, double *rhs) {
  FOR(r, w->rows)
    rhs[r] = data[r] - w->scale[r] * (w->sides[w->entries[r][0]] + w->sides[w->entries[r][1]]);
}

/* The solution goes to the sides that own the facets. */
void place(const workspace *w, const double *solution) {
  memset(w->sides, 0, w->cells * NT * sizeof(double));
  FOR(r, w->rows) w->sides[w->entries[r][0]] = w->scale[r] * solution[r];
}

void substitute(const workspace *w, double *result) {
  for (int64_t first = 0, b = 0; first < w->cells; first += LANES, b++) {
    lanes sides[NT], terms[TERMS], load[NC + PANEL], values[NC];
    int32_t cells[LANES];
    FOR(s, SIDES) gather(NM, w->sides, w->sources + (b * SIDES + s) * LANES, sides + s * NM);
    if (w->plain[b]) {
      FOR(s, SIDES) FOR(t, SIDES) FOR(m, NM)
        terms[(s * SIDES + t) * NM + m] = w->factors[(b * SIDES + s) * SIDES + t] * sides[s * NM + m];
      multiply(NC, TERMS, TERMS, w->transposed_table, terms, load);
      multiply_symmetric(NC, w->inverse + b * TRIANGLE, load, values);
    } else {
      const lanes *entry = w->extension + b * NC * NT;
      FOR(i, NC) {
        values[i] = (lanes){0};
        FOR(j, NT) values[i] += stream(entry++) * sides[j];
      }
    }
    FOR(i, NC) values[i] = w->unconstrained[b * NC + i] - values[i];
    batch_cells(first, w->cells, cells);
    scatter(NC, values, cells, result);
  }
}
