// An aquifer of about 3 km x 2 km, in metres. A river runs from the hills in the east to a lake
// in the west.
DefineConstant[size = 132];  // edge length far from the river; a third of it at the river

// The outline, anticlockwise from the south-west corner.
Point(1) = {180, 260, 0};    Point(2) = {620, 60, 0};     Point(3) = {1100, 120, 0};
Point(4) = {1550, 0, 0};     Point(5) = {2050, 140, 0};   Point(6) = {2700, 240, 0};
Point(7) = {2940, 700, 0};   Point(8) = {3000, 1200, 0};  Point(9) = {2800, 1780, 0};
Point(10) = {2150, 2000, 0}; Point(11) = {1600, 1880, 0}; Point(12) = {1000, 1960, 0};
Point(13) = {320, 1720, 0};  Point(14) = {60, 1320, 0};   Point(15) = {0, 880, 0};
// The river, from east to west.
Point(21) = {2680, 1300, 0}; Point(22) = {2380, 1020, 0}; Point(23) = {2080, 900, 0};
Point(24) = {1800, 1130, 0}; Point(25) = {1500, 1260, 0}; Point(26) = {1250, 1000, 0};
Point(27) = {1020, 740, 0};  Point(28) = {700, 760, 0};   Point(29) = {380, 1000, 0};
// The borders of the gravel bed that the river has laid down.
Point(31) = {2300, 560, 0};  Point(32) = {1600, 640, 0};  Point(33) = {850, 400, 0};
Point(34) = {2200, 1480, 0}; Point(35) = {1450, 1600, 0}; Point(36) = {750, 1300, 0};

Spline(1) = {1:6};           Line(2) = {6, 7};            Line(3) = {7, 8};
Line(4) = {8, 9};            Spline(5) = {9:13};          Line(6) = {13, 14};
Line(7) = {14, 15};          Line(8) = {15, 1};
Spline(9) = {8, 21:29, 15};  Spline(10) = {7, 31:33, 1};  Spline(11) = {9, 34:36, 14};

Curve Loop(1) = {3, 4, 11, 7, 8, -10}; Plane Surface(1) = {1};
Curve Loop(2) = {1, 2, 10};            Plane Surface(2) = {2};
Curve Loop(3) = {5, 6, -11};           Plane Surface(3) = {3};
Curve{9} In Surface{1};

Physical Surface("gravel", 1) = {1};
Physical Surface("sand", 2) = {2};
Physical Surface("clay", 3) = {3};
Physical Curve("river", 11) = {9};
Physical Curve("lake", 12) = {6, 7, 8};
Physical Curve("hills", 13) = {2, 3, 4};
Physical Curve("bedrock", 14) = {1, 5};

Field[1] = Distance;  Field[1].CurvesList = {9};  Field[1].Sampling = 1000;
Field[2] = Threshold; Field[2].InField = 1;
Field[2].SizeMin = size / 3; Field[2].DistMin = 40;
Field[2].SizeMax = size;     Field[2].DistMax = 500;
Background Field = 2;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
