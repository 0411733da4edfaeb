#!/usr/bin/env escript
%% A PeerNet acceptor on OTP's own crypto and term codec, for testing Waypost's dialer.
%%
%% Usage: acceptor.escript TRUSTED_KEY_HEX MINOR_VERSION
%% Prints "PORT PUBLIC_KEY_HEX", serves one connection on loopback, and exits.
-mode(compile).

main([TrustedHex, Minor]) ->
    put(encoding, [{minor_version, list_to_integer(Minor)}]),
    {Public, _} = Static = crypto:generate_key(ecdh, x25519),
    {ok, Listener} = gen_tcp:listen(0, [binary, {ip, loopback}, {packet, 4}, {active, false}]),
    {ok, Port} = inet:port(Listener),
    io:format("~b ~s~n", [Port, binary:encode_hex(Public)]),
    {ok, Socket} = gen_tcp:accept(Listener, 120000),
    put(socket, Socket),
    Trusted = binary:decode_hex(list_to_binary(TrustedHex)),
    case respond(Static) of
        Trusted ->
            %% The Elixir library can sit on a first frame until another arrives.
            First = take(),
            Second = take(),
            dispatch(First),
            dispatch(Second),
            serve();
        _ ->
            halt(0)
    end.

%%% Handshake. The state is a map of Noise's h, ck, k and n.

respond({Public, Private}) ->
    Name = <<"Noise_XX_25519_ChaChaPoly_SHA256">>,
    <<Theirs:32/binary>> = binary_to_term(frame()),
    {Ours, OursPrivate} = crypto:generate_key(ecdh, x25519),
    Start = absorb(Ours, absorb(Theirs, #{h => Name, ck => Name})),
    {SealedKey, S1} = conceal(Public, rekey(Theirs, OursPrivate, Start)),
    {SealedNothing, S2} = conceal(<<>>, rekey(Theirs, Private, S1)),
    ok = gen_tcp:send(get(socket), term_to_binary(list_to_binary([Ours, SealedKey, SealedNothing]))),
    <<TheirKey:48/binary, TheirNothing:16/binary>> = binary_to_term(frame()),
    {Peer, S3} = reveal(TheirKey, S2),
    {<<>>, Final} = reveal(TheirNothing, rekey(Peer, OursPrivate, S3)),
    #{ck := Inbound, k := Outbound} = expand(<<>>, Final),
    put(inbound, #{k => Inbound, n => 0, h => <<>>}),
    put(outbound, #{k => Outbound, n => 0, h => <<>>}),
    Peer.

absorb(Data, #{h := H} = State) -> State#{h := crypto:hash(sha256, <<H/binary, Data/binary>>)}.

rekey(Public, Private, State) -> expand(crypto:compute_key(ecdh, Public, Private, x25519), State).

expand(Material, #{ck := Old} = State) ->
    Seed = crypto:mac(hmac, sha256, Old, Material),
    New = crypto:mac(hmac, sha256, Seed, <<1>>),
    State#{ck := New, k => crypto:mac(hmac, sha256, Seed, <<New/binary, 2>>), n => 0}.

conceal(Plain, State) ->
    {Sealed, Next} = lock(Plain, State),
    {Sealed, absorb(Sealed, Next)}.

reveal(Sealed, State) ->
    {Plain, Next} = unlock(Sealed, State),
    {Plain, absorb(Sealed, Next)}.

lock(Plain, #{k := K, n := N, h := H} = State) ->
    Parts = crypto:crypto_one_time_aead(chacha20_poly1305, K, <<(N bsl 32):96/little>>, Plain, H, true),
    {list_to_binary(tuple_to_list(Parts)), State#{n := N + 1}}.

unlock(Sealed, #{k := K, n := N, h := H} = State) ->
    Length = byte_size(Sealed) - 16,
    <<Text:Length/binary, Tag/binary>> = Sealed,
    <<Plain/binary>> = crypto:crypto_one_time_aead(chacha20_poly1305, K, <<(N bsl 32):96/little>>, Text, H, Tag, false),
    {Plain, State#{n := N + 1}}.

%%% Session

serve() ->
    dispatch(take()),
    serve().

dispatch({ping, Nonce}) when is_binary(Nonce) -> give({pong, Nonce});
dispatch({send, remember, Value}) -> put(remembered, Value);
dispatch({call, Id, Handle, Args}) when Id > 0, Id < 1 bsl 64 -> give({reply, Id, run(Handle, Args)}).

run(echo, Args) -> {ok, Args};
run(recall, _) -> {ok, get(remembered)};
run(describe, Args) -> {ok, unicode:characters_to_binary(io_lib:format("~0tp", [Args]))};
run(samples, _) -> {ok, [{Term, term_to_binary(Term, [{minor_version, 2}])} || Term <- samples()]};
run(are_samples, Args) -> {ok, Args =:= samples()};
run(compressed, Args) -> {ok, term_to_binary(Args, [compressed])};
run(crash, Reason) -> {error, {handler_crash, {throw, Reason}}};
run(call_back, {Handle, Args}) ->
    give({call, 16#FFFFFFFFFFFFFFFF, binary_to_atom(Handle), Args}),
    {ok, await_reply()};
run(_, _) -> {error, no_such_handle}.

await_reply() ->
    case take() of
        {reply, 16#FFFFFFFFFFFFFFFF, Result} -> Result;
        Other -> dispatch(Other), await_reply()
    end.

samples() ->
    get(reference) =:= undefined andalso put(reference, make_ref()),
    Reference = get(reference),
    [-7, 1 bsl 40, -(1 bsl 127), 1 bsl 127, -(1 bsl 3000), 0.1, list_to_atom([233]),
     list_to_atom(lists:duplicate(200, 955)), <<1, 2:5>>, "abc", [a, "b" | c], erlang:make_tuple(256, []),
     #{1 => a, 1.0 => b, [x] => #{}}, self(), get(socket), Reference, fun erlang:abs/1, fun() -> Reference end].

take() ->
    {Plain, Next} = unlock(frame(), get(inbound)),
    put(inbound, Next),
    binary_to_term(Plain, [safe]).

give(Envelope) ->
    {Sealed, Next} = lock(term_to_binary(Envelope, get(encoding)), get(outbound)),
    put(outbound, Next),
    ok = gen_tcp:send(get(socket), Sealed).

frame() ->
    case gen_tcp:recv(get(socket), 0, 120000) of
        {ok, Body} -> Body;
        {error, _} -> halt(0)
    end.
