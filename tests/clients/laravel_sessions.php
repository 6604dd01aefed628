<?php
// Laravel's own sessions and guard on its Redis cache. `login ID...` prints new sessions, and `who SESSION...` their users.
require "Illuminate/autoload.php";

use Illuminate\Auth\{DatabaseUserProvider, GenericUser, SessionGuard};
use Illuminate\Cache\{RedisStore, Repository};
use Illuminate\Container\Container;
use Illuminate\Redis\RedisManager;
use Illuminate\Session\{CacheBasedSessionHandler, Store};

$url = parse_url(getenv("REDIS_URL"));
$connection = ["host" => $url["host"], "port" => $url["port"], "password" => [$url["user"], $url["pass"]]];
$redis = new RedisManager(new Container, "phpredis", ["options" => ["prefix" => "laravel_database_"], "default" => $connection]);
$handler = new CacheBasedSessionHandler(new Repository(new RedisStore($redis, "laravel_cache")), 120);
$users = (new ReflectionClass(DatabaseUserProvider::class))->newInstanceWithoutConstructor();

foreach (array_slice($argv, 2) as $argument) {
    $session = new Store("laravel_session", $handler, $argv[1] == "who" ? $argument : null);
    $session->start();
    $guard = new SessionGuard("web", $users, $session);
    if ($argv[1] == "login") {
        $guard->login(new GenericUser(["id" => (int) $argument]));
        $session->put(["town" => "Köln", "password_hash_web" => "SECRET"]);
        $session->save();
        echo $session->getId(), "\n";
    } else {
        echo $session->get($guard->getName(), "nobody"), "\n";
    }
}
