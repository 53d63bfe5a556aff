"""Write a function as C that takes several rows at once, one in each lane of vector instructions.

Each lane does the operations of the plain code in their order, so the values are the same.
"""

from string import Template

import casadi as ca
import numpy as np

LANES = 8  # at most

_OPERATIONS = {
    ca.OP_ASSIGN: "{0}",
    ca.OP_ADD: "{0}+{1}",
    ca.OP_SUB: "{0}-{1}",
    ca.OP_MUL: "{0}*{1}",
    ca.OP_DIV: "{0}/{1}",
    ca.OP_NEG: "-{0}",
    ca.OP_SQ: "{0}*{0}",
    ca.OP_TWICE: "2.*{0}",
    ca.OP_INV: "1./{0}",
    ca.OP_LT: "ONLY({0}<{1}, one)",
    ca.OP_LE: "ONLY({0}<={1}, one)",
    ca.OP_EQ: "ONLY({0}=={1}, one)",
    ca.OP_NE: "ONLY({0}!={1}, one)",
    ca.OP_NOT: "ONLY({0}==0., one)",
    ca.OP_AND: "ONLY(({0}!=0.)&({1}!=0.), one)",
    ca.OP_OR: "ONLY(({0}!=0.)|({1}!=0.), one)",
    ca.OP_IF_ELSE_ZERO: "ONLY({0}!=0., {1})",
    ca.OP_FABS: "(Real)((Mask){0}&0x7fffffffffffffffLL)",
    ca.OP_FMIN: "EITHER(({1}<{0})|({0}!={0}), {1}, {0})",
    ca.OP_FMAX: "EITHER(({1}>{0})|({0}!={0}), {1}, {0})",
    ca.OP_SIGN: "EITHER({0}<0., -one, EITHER({0}>0., one, {0}))",
    ca.OP_CONSTPOW: "each2(pow, {0}, {1}, n)",
    **{
        getattr(ca, f"OP_{name.upper()}"): f"each2({name}, {{0}}, {{1}}, n)"
        for name in ("pow", "fmod", "atan2", "hypot")
    },
    **{
        getattr(ca, f"OP_{name.upper()}"): f"each({name}, {{0}}, n)"
        for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "atan", "tanh", "floor", "ceil")
    },
}

# A lane whose row is done takes the next one, so rows may need different numbers of calls.
_SOURCE = Template("""#include <math.h>
#include <string.h>
#ifdef __AVX512F__
#define LANES 8
#else
#define LANES 4
#endif
typedef double Real __attribute__((vector_size(8 * LANES)));
typedef long long Mask __attribute__((vector_size(8 * LANES)));
#define ONLY(mask, a) (Real)((Mask)(mask) & (Mask)(a))
#define EITHER(mask, a, b) (Real)(((Mask)(mask) & (Mask)(a)) | (~(Mask)(mask) & (Mask)(b)))
static Real each(double (*f)(double), Real a, int n) {
  while (n--) a[n] = f(a[n]);
  return a;
}
static Real each2(double (*f)(double, double), Real a, Real b, int n) {
  while (n--) a[n] = f(a[n], b[n]);
  return a;
}
static void call(Real* restrict v, int n) {
  const Real one = (Real){0} + 1.;
  Real $work;
$body
}
int dcv_loop(long long count, double** arrays) {
  static const int widths[] = {$widths}, starts[] = {$starts};
  Real v[$size + 1];
  long long rows[LANES], next = 0;
  int i, j, lane, n = count < LANES ? count : LANES, busy = 0;
  memset(v, 0, sizeof v);
  for (lane=0; lane<n; ++lane) rows[lane] = -1;
  for (;;) {
    for (lane=0; lane<n && next<count; ++lane) {
      if (rows[lane] >= 0) continue;
      for (i=0; i<$n_in; ++i)
        for (j=0; j<widths[i]; ++j) v[starts[i] + j][lane] = arrays[i][next*widths[i] + j];
      rows[lane] = next++;
      ++busy;
    }
    if (!busy) return 0;
    call(v, n);
    if ($repeated) memcpy(v, v + starts[$n_in], widths[0] * sizeof *v);
    for (lane=0; lane<n; ++lane) {
      if (rows[lane] < 0 || ($repeated && v[$size - 1][lane])) continue;
      for (i=$n_in; i<$n_all; ++i)
        for (j=0; j<widths[i]; ++j) arrays[i][rows[lane]*widths[i] + j] = v[starts[i] + j][lane];
      rows[lane] = -1;
      --busy;
    }
  }
}
""")


def lanes_source(function: ca.Function, repeated: bool) -> str | None:
    """Return the loop of `compiled_loop`, or None unless all of the function's operations suit."""
    if not function.is_a("SXFunction"):
        return None
    n_in = function.n_in()
    widths = [*map(function.nnz_in, range(n_in)), *map(function.nnz_out, range(function.n_out()))]
    starts, lines = np.cumsum([0, *widths]), []
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        given, (result, *place) = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            lines.append(f"v[{starts[n_in + result] + place[0]}]=a{given[0]};")
        elif operation == ca.OP_INPUT:
            lines.append(f"a{result}=v[{starts[given[0]] + given[1]}];")
        elif operation == ca.OP_CONST:
            number = function.instruction_constant(k).hex()
            lines.append(
                f"a{result}=one*{number.replace('inf', 'HUGE_VAL').replace('nan', 'NAN')};"
            )
        elif operation in _OPERATIONS:
            lines.append(f"a{result}={_OPERATIONS[operation].format(*(f'a{i}' for i in given))};")
        else:
            return None
    return _SOURCE.substitute(
        work=", ".join(f"a{i}" for i in range(function.sz_w() + 1)),
        body="\n".join(lines),
        widths=", ".join(map(str, widths)),
        starts=", ".join(map(str, starts)),
        size=starts[-1],
        n_in=n_in,
        n_all=len(widths),
        repeated=int(repeated),
    )
