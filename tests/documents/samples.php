<?php
// Prints a name and a value in hex on each line.
class Base { private $id = 7; protected $name = "Лев"; }
class Customer extends Base { public $itself; }
enum Tier { case Gold; }
class Legacy implements Serializable {
    public function serialize() { return serialize(["id" => 7]); }
    public function unserialize($data) {}
}
$customer = new Customer;
$customer->itself = $customer;
$town = (object) ["name" => "Köln"];
$linked = ["a" => "x", "c" => $town, "d" => $town];
$linked["b"] = &$linked["a"];
$samples = array_map("serialize", [
    "scalars" => [null, true, false, -7, 1.5, "a\";b", "\xff", Tier::Gold],
    "object" => $customer,
    "links" => $linked,
    "sparse" => [3 => "c", 1 => "a"],
    "custom" => new Legacy,
]);
foreach (["php", "php_binary", "php_serialize"] as $handler) {
    session_start(["serialize_handler" => $handler, "use_cookies" => 0, "save_path" => $argv[1]]);
    $_SESSION = ["uid" => 7, "town" => $town, "again" => $town];
    $samples[$handler] = session_encode();
    session_destroy();
}
foreach ($samples as $name => $data) {
    echo $name, " ", bin2hex($data), "\n";
}
