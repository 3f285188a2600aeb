// Moves a link to the tangents at other states, without the filter of linearizer.hpp.
//
// That filter is most of the cost of a nonlinear window, and an old step needs it only to judge
// equalities and to size finite differences. The link's reference becomes its state.
#pragma once

#include "filter/trajectory/linearizer.hpp"

namespace kalbound {

// Of a model in a flat space, whose noises do not follow the state.
bool can_retangent(const Model& model, bool measures);

// `link` was made from the same leg, about any states. It then follows leg.from.
void retangent(const Leg& leg, Link& link);

}  // namespace kalbound
