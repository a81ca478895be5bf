#include "cuda/layout.h"

#include <algorithm>

namespace dltmle::cuda {
namespace {

// The features along one side of a matrix: `parts` of `size` floats, each padded by itself.
struct Side {
  int size, parts = 1;

  int floats() const { return parts * size; }
  int quads() const { return parts * quads_for(size); }
  int padded(int feature) const { return feature / size * 4 * quads_for(size) + feature % size; }
};

// Lays arrays end to end, and notes the place of each weight in them. `from` is a position in the flat vector.
class Placer {
 public:
  explicit Placer(std::vector<Place>& places) : places_(places) {}

  int end() const { return end_; }

  int table(int64_t from, int rows, Side side) {
    const int start = take(rows * side.quads());
    for (int row = 0; row < rows; ++row) {
      for (int f = 0; f < side.floats(); ++f) {
        const int at = 4 * (start + row * side.quads()) + side.padded(f);
        places_[from + row * side.floats() + f] = {at, at};
      }
    }
    return start;
  }

  // The flat vector has it as (outputs, inputs), unless `inputs_first`.
  Linear linear(int64_t weight, int64_t bias, Side inputs, Side outputs, bool inputs_first = false) {
    const int start = take(4 * inputs.quads() * outputs.quads());
    for (int o = 0; o < outputs.floats(); ++o) {
      for (int i = 0; i < inputs.floats(); ++i) {
        places_[weight + (inputs_first ? i * outputs.floats() + o : o * inputs.floats() + i)] = {
            4 * (start + inputs.padded(i) * outputs.quads()) + outputs.padded(o),
            4 * (start + outputs.padded(o) * inputs.quads()) + inputs.padded(i)};
      }
    }
    return {start, table(bias, 1, outputs), inputs.quads(), outputs.quads()};
  }

 private:
  int take(int quads) { return (end_ += quads) - quads; }

  std::vector<Place>& places_;
  int end_ = 0;
};

void place_embedding(const Network& net, Placer& placer, Layout& at) {
  const Side values{net.value_dim};
  const bool is_shared = net.kinds > 1 && net.embed_bias[0] == net.embed_bias[1];
  at.projections = is_shared ? 1 : net.kinds;
  for (int kind = 0; kind < net.kinds; ++kind) at.projection_of[kind] = is_shared ? 0 : kind;
  for (int number = 0; number < at.projections; ++number) {
    const int features = is_shared ? *std::max_element(net.features, net.features + net.kinds) : net.features[number];
    at.projection[number] = {placer.table(net.embed_bias[number], 1, values), 1 + features};
    placer.table(net.embed_weight[number], features, values);
  }
  at.kind_codes = placer.table(net.kind_codes, net.kinds, {net.kind_dim});
  at.time_codes = placer.table(net.time_codes, net.periods, {net.time_dim});
  at.code_vectors = placer.table(net.code_vectors, net.vocabulary, values);
}

}  // namespace

Padded::Padded(const Network& net) : places(net.size) {
  const int head_dim = net.width / net.heads;
  const Side width{net.width}, hidden{net.hidden}, mixed{head_dim, net.heads}, qkv{head_dim, 3 * net.heads};
  Layout& at = layout;
  at.width = width.quads(), at.head = quads_for(head_dim), at.mixed = mixed.quads(), at.hidden = hidden.quads();
  at.columns = quads_for(net.columns), at.values = quads_for(net.value_dim);
  Placer placer(places);
  for (int index = 0; index < net.layers; ++index) {
    const LayerLayout& flat = net.layer[index];
    Layout others;  // later layers are laid out as the first is
    Layout& own = index ? others : at;
    own.qkv = placer.linear(flat.qkv_weight, flat.qkv_bias, width, qkv);
    own.out = placer.linear(flat.out_weight, flat.out_bias, mixed, width);
    own.up = placer.linear(flat.up_weight, flat.up_bias, width, hidden);
    own.down = placer.linear(flat.down_weight, flat.down_bias, hidden, width);
    own.norm1 = {placer.table(flat.norm1_weight, 1, width), placer.table(flat.norm1_bias, 1, width)};
    own.norm2 = {placer.table(flat.norm2_weight, 1, width), placer.table(flat.norm2_bias, 1, width)};
    own.layer_size = placer.end();
  }
  at.heads = placer.linear(net.head_weight, net.head_bias, width, {net.columns}, true);
  place_embedding(net, placer, at);
  at.size = placer.end();
}

std::vector<Quad> Padded::copies_of(const float* parameters) const {
  std::vector<Quad> copies(2 * size_t(layout.size));
  const Table both{copies.data(), layout.size};
  for (size_t i = 0; i < places.size(); ++i) {
    both.cell(0, places[i].forward) = both.cell(1, places[i].backward) = parameters[i];
  }
  return copies;
}

}  // namespace dltmle::cuda
