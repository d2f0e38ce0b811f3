-- Wireshark dissectors for exacast: the shim, FRM's BGP attributes, MASC and BGMP.
-- docs/wire-formats.md has the layouts. Ports and attribute codes are preferences.

local function fields_of(proto, prefix, list)
    local fields = {}
    for _, each in ipairs(list) do
        local kind, key = each[1], each[2]
        fields[key] = ProtoField[kind](prefix .. "." .. key, table.unpack(each, 3, 6))
    end
    proto.fields = fields
    return fields
end

local ADDRESS_SIZES = { 4, 16 } -- by IANA address family number

-- Adds the field `name` or `name6`, and returns the address as text.
local function add_address(tree, fields, name, range)
    local v6 = range:len() == 16
    tree:add(fields[name .. (v6 and "6" or "")], range)
    return tostring(v6 and range:ipv6() or range:ipv4())
end

-- Keeps a dissector on the port that a preference names.
local function on_port(proto, table_name, default)
    local ports, port = DissectorTable.get(table_name), default
    proto.prefs.port = Pref.uint("Port", default)
    ports:add(port, proto)
    function proto.prefs_changed()
        ports:remove(port, proto)
        port = proto.prefs.port
        ports:add(port, proto)
    end
end

-- The shim

local shim = Proto("exacast", "exacast shim")
local SHIM_TYPES = { [0] = "FRM", "BGMP", "FRM probe", "BGMP probe", "Answer", "DCM", "CM" }
local ANSWER, DCM = 4, 5
local LEGS = { "To the DCR", "From the border", "Between DCRs", "Down the tree", "To the border" }
local sf = fields_of(shim, "exacast", {
    { "uint8", "hashes", "Hashes", base.DEC, nil, 0xf0 },
    { "uint16", "checksum", "Checksum", base.HEX },
    { "uint8", "version", "Version", base.DEC, nil, 0xf0 },
    { "uint8", "type", "Type", base.DEC, SHIM_TYPES, 0x0f },
    { "uint8", "hop_limit", "Hop limit" },
    { "uint16", "number", "Header number" },
    { "bool", "up", "Up the shared tree", 16, nil, 1 },
    { "bool", "down", "Down the shared tree", 16, nil, 2 },
    { "bool", "branch", "On the source's branch", 16, nil, 4 },
    { "uint8", "leg", "Leg", base.DEC, LEGS },
    { "uint8", "place", "Place in the list" },
    { "ipv4", "listed", "Listed DCR" },
    { "uint32", "origin", "Origin AS" },
    { "uint64", "sequence", "Sequence number" },
    { "bytes", "filter", "Tree filter" },
    { "bool", "members", "Has members" },
    { "ipv4", "previous", "Previous hop" },
    { "ipv6", "previous6", "Previous hop" },
    { "string", "dropped", "Dropped as" },
})

function shim.dissector(tvb, pinfo, root)
    if tvb:len() < 20 or tvb(4, 1):bitfield(0, 4) ~= 1 then
        return 0
    end
    local kind = tvb(4, 1):bitfield(4, 4)
    local size = math.min(tvb:len(), 20 + 4 * (16 * tvb(3, 1):uint() + tvb(0, 1):bitfield(4, 4)))
    local tree = root:add(shim, tvb(0, size))
    pinfo.cols.protocol = "exacast"
    tree:append_text((", %s from AS%d"):format(SHIM_TYPES[kind] or "?", tvb(8, 4):uint()))
    tree:add(sf.version, tvb(4, 1))
    tree:add(sf.type, tvb(4, 1))
    tree:add(sf.origin, tvb(8, 4))
    tree:add(sf.sequence, tvb(12, 8))
    if kind == ANSWER then
        local reason = 20 + tvb(6, 1):uint()
        tree:add(sf.members, tvb(5, 1))
        add_address(tree, sf, "previous", tvb(20, reason - 20))
        if tvb:len() > reason then
            tree:add(sf.dropped, tvb(reason))
        end
        pinfo.cols.info = "Answer to a probe"
        return tvb:len()
    end
    tree:add(sf.checksum, tvb(1, 2))
    tree:add(sf.hop_limit, tvb(5, 1))
    if kind == DCM then
        tree:add(sf.leg, tvb(6, 1))
        tree:add(sf.place, tvb(7, 1))
        for at = 20, size - 8, 8 do
            tree:add(sf.listed, tvb(at, 4)):append_text((", from place %d"):format(tvb(at + 4, 1):uint()))
        end
    else
        for _, field in ipairs(kind % 2 == 1 and { sf.up, sf.down, sf.branch } or { sf.number }) do
            tree:add(field, tvb(6, 2))
        end
        if size > 20 then
            tree:add(sf.hashes, tvb(0, 1))
            tree:add(sf.filter, tvb(20, size - 20))
        end
    end
    if tvb:len() > size then
        Dissector.get(tvb(size, 1):bitfield(0, 4) == 6 and "ipv6" or "ip"):call(tvb(size):tvb(), pinfo, root)
    end
    return tvb:len()
end

on_port(shim, "udp.port", 6244)

-- The BGP attributes. Wireshark's BGP has no hook for them, so they are read after it.

local frm = Proto("frm", "FRM attributes")
local ff = fields_of(frm, "frm", {
    { "uint16", "hashes", "Hashes" },
    { "uint32", "origin", "Origin AS" },
    { "uint32", "filter_size", "Filter length" },
    { "uint32", "epoch", "Epoch", base.HEX },
    { "uint32", "generation", "Generation" },
    { "bytes", "digest", "Digest" },
    { "uint16", "port", "Forwarder's port" },
    { "ipv4", "forwarder", "Forwarder" },
    { "ipv6", "forwarder6", "Forwarder" },
    { "uint32", "offset", "Offset" },
    { "bytes", "segment", "Segment" },
    { "bytes", "flips", "Flips" },
    { "string", "range", "Range" },
})
local readers = {}

function readers.param(value, tree)
    for _, at in ipairs({
        { "hashes", 0, 2 }, { "origin", 4, 4 }, { "filter_size", 8, 4 }, { "epoch", 12, 4 },
        { "generation", 16, 4 }, { "digest", 20, 16 }, { "port", 36, 2 },
    }) do
        tree:add(ff[at[1]], value(at[2], at[3]))
    end
    add_address(tree, ff, "forwarder", value(38, ADDRESS_SIZES[value(3, 1):uint()]))
end

function readers.bfval(value, tree)
    tree:add(ff.filter_size, value(0, 4))
    tree:add(ff.offset, value(4, 4))
    tree:add(ff.segment, value(8))
end

function readers.update(value, tree)
    tree:add(ff.flips, value())
end

function readers.ranges(value, tree)
    tree:add(ff.origin, value(4, 4))
    local at = 8
    while at < value:len() do
        local address = value(at + 2, ADDRESS_SIZES[value(at, 1):uint()])
        local text = tostring(address:len() == 4 and address:ipv4() or address:ipv6())
        tree:add(ff.range, value(at, 2 + address:len()), text .. "/" .. value(at + 1, 1):uint())
        at = at + 2 + address:len()
    end
end

for name, code in pairs({ bfval = 244, update = 245, param = 246, ranges = 247 }) do
    frm.prefs[name] = Pref.uint("Attribute code of " .. name:upper(), code)
end

local path_attribute = Field.new("bgp.update.path_attribute")

function frm.dissector(_, _, root)
    for _, found in ipairs({ path_attribute() }) do
        local whole = found.range:tvb()
        local start = 3 + whole(0, 1):bitfield(3, 1)
        for name, read in pairs(readers) do
            if whole:len() > start and whole(1, 1):uint() == frm.prefs[name] then
                local tree = root:add(frm, whole(), "FRM attribute " .. name:upper())
                if not pcall(read, whole(start):tvb(), tree) then
                    tree:add_expert_info(PI_MALFORMED, PI_ERROR, "It breaks its format")
                end
            end
        end
    end
end

register_postdissector(frm)

-- What MASC and BGMP share

local MESSAGES = { "OPEN", "UPDATE", "NOTIFICATION", "KEEPALIVE" }

local function peering(name, title, port, own_fields, read_open, read_attribute)
    local proto = Proto(name, title)
    local list = {
        { "uint16", "length", "Length" },
        { "uint8", "type", "Type", base.DEC, MESSAGES },
        { "uint8", "version", "Version" },
        { "uint16", "hold_time", "Hold time" },
        { "bool", "stays_open", "The session stays open", 8, nil, 0x80 },
        { "uint8", "code", "Error code", base.DEC, nil, 0x7f },
        { "uint8", "subcode", "Subcode" },
    }
    for _, each in ipairs(own_fields) do
        table.insert(list, each)
    end
    local f = fields_of(proto, name, list)

    -- Each attribute starts with its length. Returns what they say, in a few words.
    local function read_attributes(tvb, at, tree)
        local said = {}
        while at + 4 <= tvb:len() do
            local length = math.max(4, tvb(at, 2):uint())
            local item = tree:add(tvb(at, length), "")
            table.insert(said, read_attribute(f, tvb(at, length):tvb(), item, read_attributes))
            item:set_text(said[#said])
            at = at + length
        end
        return table.concat(said, ", ")
    end

    local function read_message(tvb, pinfo, root)
        local kind, tree = MESSAGES[tvb(2, 1):uint()] or "?", root:add(proto, tvb())
        tree:append_text(", " .. kind)
        tree:add(f.length, tvb(0, 2))
        tree:add(f.type, tvb(2, 1))
        if kind == "OPEN" then
            tree:add(f.version, tvb(4, 1))
            tree:add(f.hold_time, tvb(6, 2))
            read_open(f, tvb, tree)
        elseif kind == "UPDATE" then
            kind = kind .. " " .. read_attributes(tvb, 4, tree)
        elseif kind == "NOTIFICATION" then
            tree:add(f.stays_open, tvb(4, 1))
            tree:add(f.code, tvb(4, 1))
            tree:add(f.subcode, tvb(5, 1))
        end
        pinfo.cols.protocol = name:upper()
        pinfo.cols.info:append(kind .. " ")
        return tvb:len()
    end

    function proto.dissector(tvb, pinfo, root)
        pinfo.cols.info:clear()
        dissect_tcp_pdus(tvb, root, 4, function(data, _, at)
            return math.max(4, data(at, 2):uint())
        end, read_message)
    end

    on_port(proto, "tcp.port", port)
end

-- MASC

local RECORDS = {
    [0] = "PREFIX_IN_USE", "CLAIM_DENIED", "CLAIM_TO_EXPAND", "NEW_CLAIM", "PREFIX_MANAGED", "WITHDRAW",
    [240] = "LOAN",
}

local function masc_ids(f, tvb, at, size, tree, names)
    for number, name in ipairs(names) do -- AS numbers and node IDs fill only the last four bytes
        tree:add(f[name], tvb(at + number * size - 4, 4))
    end
end

local function masc_open(f, tvb, tree)
    tree:add(f.role, tvb(5, 1))
    masc_ids(f, tvb, 8, ADDRESS_SIZES[tvb(5, 1):bitfield(1, 5)], tree, { "domain", "node", "parent" })
end

local function masc_record(f, tvb, tree)
    local kind = tvb(2, 1):uint()
    tree:add(f.record, tvb(2, 1))
    if kind == 240 then
        tree:add(f.errand, tvb(4, 1))
        tree:add(f.domain, tvb(12, 4))
    end
    if kind > 5 then
        return RECORDS[kind] or "?"
    end
    local size, length = ADDRESS_SIZES[tvb(5, 1):bitfield(1, 5)], 0
    tree:add(f.deprecated, tvb(5, 1))
    tree:add(f.role, tvb(5, 1))
    tree:add(f.timestamp, tvb(8, 4))
    tree:add(f.lifetime, tvb(12, 4))
    tree:add(f.holdtime, tvb(16, 4))
    masc_ids(f, tvb, 20, size, tree, { "domain", "node" })
    while length < 8 * size and tvb(20 + 3 * size, size):bitfield(length, 1) == 1 do
        length = length + 1
    end
    local address = add_address(tree, f, "address", tvb(20 + 2 * size, size))
    tree:add(f.prefix_length, tvb(20 + 3 * size, size), length)
    return ("%s %s/%d"):format(RECORDS[kind], address, length)
end

peering("masc", "Multicast Address-Set Claim", 2587, {
    { "uint8", "role", "Role", base.DEC, { [0] = "internal", "child", "sibling", "parent" }, 0x03 },
    { "uint32", "domain", "Domain" },
    { "ipv4", "node", "Node" },
    { "uint32", "parent", "Parent" },
    { "uint8", "record", "Record", base.DEC, RECORDS },
    { "bool", "deprecated", "Deprecated", 8, nil, 0x80 },
    { "absolute_time", "timestamp", "Timestamp", base.UTC },
    { "uint32", "lifetime", "Lifetime" },
    { "uint32", "holdtime", "Holdtime" },
    { "ipv4", "address", "Address" },
    { "ipv6", "address6", "Address" },
    { "uint8", "prefix_length", "Prefix length" },
    { "uint8", "errand", "Errand", base.DEC, { "borrow", "renew", "return", "granted", "refused" } },
}, masc_open, masc_record)

-- BGMP

local ATTRIBUTES = {
    [0] = "JOIN", "PRUNE", "GROUP", "SOURCE", "FWDR_PREF", "POISON_REVERSE",
    [240] = "REPEAT", [241] = "COMPLETE",
}

local function bgmp_open(f, tvb, tree)
    add_address(tree, f, "identifier", tvb(8, ADDRESS_SIZES[tvb(5, 1):bitfield(3, 5)]))
end

local function bgmp_attribute(f, tvb, tree, read_nested)
    local name, rest = ATTRIBUTES[tvb(2, 1):uint()], 4
    local said = name or "?"
    tree:add(f.attribute, tvb(2, 1))
    if name == "GROUP" or name == "SOURCE" then
        local size, form = ADDRESS_SIZES[tvb(3, 1):bitfield(3, 5)], tvb(3, 1):bitfield(0, 3)
        said = said .. " " .. add_address(tree, f, name:lower(), tvb(4, size))
        rest = 4 + size + ({ 0, 4, size })[form + 1]
        if form == 1 then
            tree:add(f.prefix_length, tvb(4 + size, 4))
            said = said .. "/" .. tvb(4 + size, 4):uint()
        elseif form == 2 then
            tree:add(f.mask, tvb(4 + size, size))
        end
    elseif name == "FWDR_PREF" then
        tree:add(f.preference, tvb(4, 4))
        rest = 8
    elseif name == "POISON_REVERSE" then
        tree:add(f.poison, tvb(3, 1))
    end
    return name and rest < tvb:len() and ("%s(%s)"):format(said, read_nested(tvb, rest, tree)) or said
end

peering("bgmp", "Border Gateway Multicast Protocol", 264, {
    { "ipv4", "identifier", "Identifier" },
    { "ipv6", "identifier6", "Identifier" },
    { "uint8", "attribute", "Attribute", base.DEC, ATTRIBUTES },
    { "ipv4", "group", "Group" },
    { "ipv6", "group6", "Group" },
    { "ipv4", "source", "Source" },
    { "ipv6", "source6", "Source" },
    { "uint32", "prefix_length", "Prefix length" },
    { "bytes", "mask", "Mask" },
    { "uint32", "preference", "Preference" },
    { "bool", "poison", "Poison reverse", 8, nil, 0x01 },
}, bgmp_open, bgmp_attribute)
