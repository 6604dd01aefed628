# Prints a name and a value in hex on each line.
require "bigdecimal"
require "set"

class Customer
  def initialize
    @id = 7
    @name = "Лев"
    @itself = self
  end
end
class Tagged < Hash; end
Point = Struct.new(:x, :y)
shared = "twice"
{
  numbers: [0, 1, -1, 122, 123, -123, -124, 255, 256, -257, 65_536, 2**30, -2**30, 2**70, -2**70, 1.5],
  others: [nil, true, false, :name, :name, :"Köln", String, /a+/],
  object: Customer.new,
  links: [shared, 2.5, Time.utc(2026, 12, 25, 4, 5, 6), shared, [1], { shared => shared }],
  encodings: ["Köln".encode("ISO-8859-1"), "東京".encode("Shift_JIS"), "é".encode("UTF-16LE"), "\xff".b],
  collections: [Set["a", "b"], Tagged[:a, 1], Hash.new(0).merge!(1 => 2, "1" => 3), Point.new(1, 2)],
  decimal: BigDecimal("12.5"),
}.each { |name, value| puts "#{name} #{Marshal.dump(value).unpack1('H*')}" }
